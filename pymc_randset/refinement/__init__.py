"""Choose a simulator's runs for one question, and check its emulator on fresh ones.

`search.refined` is the whole loop; read it first. It works on `calls`, which are the places where a
model uses a simulator, and gives each a `learner`, which holds its Gaussian process. A question
(`posterior`, `over_sets`, or a rare event) says where its answer is decided, as a `region`, in
which `errors` measures an emulator against a run. The `ledger` keeps the budget and lets a script
resume, and the `verdict` is what the user is told.
"""
