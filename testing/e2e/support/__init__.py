"""What the end-to-end tests stand on.

`shell` runs programs, and `loopback` a cluster of them. `helm` renders the chart, and `kube` is a Kubernetes
to install it on. `browser` drives Chromium. `gateway` runs a gateway or an etcd, and `requests` draws what to
ask them.

For upgrades, `releases` finds the programs of release 1 and of this tree, and `mixed` runs a cluster of both.
`clients` calls it as either release, with `nfs` for volumes. `data` writes every kind of data and reads it
back, and `load` keeps doing so. `versions` checks and raises the cluster's version.

`interface` describes what scripts rely on, `tour` collects what a running binary shows of that, and
`rust_api` compares the libraries.
"""
