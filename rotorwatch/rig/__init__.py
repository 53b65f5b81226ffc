"""The test rig: a simulated generator and what is needed to put an estimator in a loop with it."""
