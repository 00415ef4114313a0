"""A cluster's first process, which starts Kubernetes's programs, unmodified.

Whatever decides how soon a pod learns of a change has its default: kubelet's sync period, and the 30 seconds
for which kubeadm's CoreDNS caches an answer. The chart has to work in spite of them.
"""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from ..shell import run, wait_for
from . import images
from .containment import NODE, NODE_IP, PODS, isolate

VERSION = "v1.34.3"
ADMIN = "super-admin.conf"
CNI_PLUGINS = "/usr/lib/cni"

# The machine has room for one release's requests. With less, several run side by side on default values.
MODEST_REQUESTS = """
apiVersion: admissionregistration.k8s.io/v1beta1
kind: MutatingAdmissionPolicy
metadata: {name: modest-requests}
spec:
  matchConstraints:
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
  reinvocationPolicy: Never
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >
          Object{spec: Object.spec{containers: object.spec.containers.map(each, Object.spec.containers{
            name: each.name, resources: Object.spec.containers.resources{requests: {"cpu": "10m"}}})}}
---
apiVersion: admissionregistration.k8s.io/v1beta1
kind: MutatingAdmissionPolicyBinding
metadata: {name: modest-requests}
spec: {policyName: modest-requests}
"""

STORAGE_CLASS = """
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata: {name: local, annotations: {storageclass.kubernetes.io/is-default-class: "true"}}
provisioner: kubernetes.io/no-provisioner
volumeBindingMode: WaitForFirstConsumer
"""


def write(name: str, content: Any) -> str:
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content))
    return name


def start(program: str, flags: str) -> None:
    with open(f"logs/{program}.log", "wb") as log:
        subprocess.Popen([program, *flags.split()], stdout=log, stderr=log)


def make_keys(state: Path) -> None:
    # Without a version, kubeadm would ask the internet for the latest. Its phase `certs sa` takes none.
    common = ["--kubernetes-version", VERSION, "--cert-dir", str(state / "pki")]
    address = ["--apiserver-advertise-address", NODE_IP]
    run("kubeadm", "init", "phase", "certs", "ca", *common)
    run("kubeadm", "init", "phase", "certs", "apiserver", *common, *address)
    run("kubeadm", "init", "phase", "certs", "apiserver-kubelet-client", *common)
    for user in ["super-admin", "kubelet"]:
        run("kubeadm", "init", "phase", "kubeconfig", user, *common, *address, "--kubeconfig-dir", state)
    run("openssl", "genrsa", "-out", "pki/tokens.key", "2048")


def start_containerd(state: Path) -> None:
    addresses = {"type": "host-local", "subnet": PODS, "gateway": NODE_IP}
    bridge = {"type": "bridge", "bridge": "cni0", "isDefaultGateway": True, "hairpinMode": True}
    write(
        "cni/pods.conflist",
        {"cniVersion": "0.4.0", "name": "pods", "plugins": [bridge | {"ipam": addresses}]},
    )
    configuration = f"""
        version = 2
        # It would make a directory in the machine's /opt.
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "docker.io/library/{images.PAUSE}"
        disable_apparmor = true
        # Lowering a score takes a capability that root in a sandbox may lack.
        restrict_oom_score_adj = true
        cni = {{ bin_dir = "{CNI_PLUGINS}", conf_dir = {json.dumps(str(state / "cni"))} }}
    """
    start("containerd", f"--config {write('containerd.toml', configuration)}")


def start_api_server() -> None:
    etcd = "http://127.0.0.1:2379"
    start("etcd", f"--data-dir etcd --listen-client-urls {etcd} --advertise-client-urls {etcd}")
    start(
        "kube-apiserver",
        f"""--etcd-servers {etcd} --advertise-address {NODE_IP} --service-cluster-ip-range 10.96.0.0/16
        --authorization-mode Node,RBAC --enable-admission-plugins NodeRestriction --client-ca-file pki/ca.crt
        --tls-cert-file pki/apiserver.crt --tls-private-key-file pki/apiserver.key
        --kubelet-client-certificate pki/apiserver-kubelet-client.crt
        --kubelet-client-key pki/apiserver-kubelet-client.key --kubelet-preferred-address-types InternalIP
        --service-account-issuer https://kubernetes.default.svc.cluster.local
        --service-account-key-file pki/tokens.key --service-account-signing-key-file pki/tokens.key
        --feature-gates MutatingAdmissionPolicy=true
        --runtime-config admissionregistration.k8s.io/v1beta1=true""",
    )


def start_the_rest(state: Path) -> None:
    alone = f"--kubeconfig {ADMIN} --leader-elect=false --secure-port 0"
    start(
        "kube-controller-manager",
        f"""{alone} --root-ca-file pki/ca.crt --service-account-private-key-file pki/tokens.key
        --flex-volume-plugin-dir /var/lib/volume-plugins""",
    )
    start("kube-scheduler", alone)
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "authentication": {"x509": {"clientCAFile": str(state / "pki/ca.crt")}},
        "cgroupDriver": "cgroupfs",
        "clusterDNS": [NODE_IP],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "volumePluginDir": "/var/lib/volume-plugins",
        # These ask for nothing that the machine may not have.
        "failSwapOn": False,
        "maxOpenFiles": resource.getrlimit(resource.RLIMIT_NOFILE)[1],
        "oomScoreAdj": 0,
        # The disk is the machine's, and may be nearly full. A collected image could not be pulled again.
        "evictionHard": {"memory.available": "100Mi", "nodefs.available": "100Mi"},
        "imageGCHighThresholdPercent": 100,
    }
    start(
        "kubelet", f"--config {write('kubelet.json', kubelet)} --kubeconfig kubelet.conf --node-ip {NODE_IP}"
    )
    # The size of the table of connections is the machine's, and 0 leaves it alone.
    start(
        "kube-proxy",
        f"--kubeconfig {ADMIN} --cluster-cidr {PODS} --conntrack-max-per-core 0 --oom-score-adj 0",
    )
    corefile = f""".:53 {{
        bind {NODE_IP}
        errors
        kubernetes cluster.local in-addr.arpa ip6.arpa {{
            kubeconfig {ADMIN} kubernetes-super-admin@kubernetes
            pods insecure
            ttl 30
        }}
        cache 30
    }}"""
    start("coredns", f"-conf {write('Corefile', corefile)}")


def main(state: Path) -> None:
    os.chdir(state)
    os.environ |= {"HOME": str(state), "KUBECONFIG": str(state / ADMIN)}
    Path("logs").mkdir()
    isolate(state)
    start_containerd(state)
    make_keys(state)
    start_api_server()
    wait_for("containerd", lambda: run("ctr", "version"))
    subprocess.run(images.IMPORT, input=images.pause(), stdout=subprocess.DEVNULL, check=True)
    wait_for("the API server", lambda: run("kubectl", "get", "--raw", "/readyz"))
    run("kubectl", "create", "--filename", "-", stdin=f"{MODEST_REQUESTS}---{STORAGE_CLASS}")
    # kubeadm has put the API server in this group, as which it asks kubelet for logs and for `exec`.
    binding = "clusterrolebinding kubeadm --clusterrole cluster-admin --group kubeadm:cluster-admins"
    run("kubectl", "create", *binding.split())
    start_the_rest(state)
    # The taint of a node that is not ready goes a while after the node has become so.
    is_schedulable = "jsonpath={.status.conditions[?(@.type=='Ready')].status}{.spec.taints}"
    wait_for("the node", lambda: run("kubectl", "get", "node", NODE, "--output", is_schedulable) == "True")
    wait_for("the controllers", lambda: run("kubectl", "get", "serviceaccount", "default"))
    Path("ready").touch()
    # Orphans, such as containerd's shims, become this process's children.
    while True:
        try:
            os.wait()
        except ChildProcessError:
            time.sleep(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
