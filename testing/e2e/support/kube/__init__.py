"""A real Kubernetes of one node, for the chart's tests.

`containment` keeps it apart from the machine and removes it afterwards. `node` is its first process, and
starts Kubernetes's programs. `cluster` is the tests' handle on it, and `namespace` is one test's part of it.
`images` makes images without a registry, and `recipes` finds the commands in the docs. `fixtures` gives all
that to pytest, and `__main__` to a developer, as testing/e2e/kube.
"""
