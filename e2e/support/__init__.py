"""What the end-to-end tests stand on.

`shell` runs programs, and `loopback` a cluster of them. `helm` renders the chart, `kubelet` runs its pods in
Docker, and `api_server` answers them. `browser` drives Chromium. `gateway` runs a gateway or an etcd, and
`requests` draws what to ask them.
"""
