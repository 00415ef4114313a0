"""Runs a rendered chart's pods as containers, on a network of their own that leads nowhere.

A container gets its pod's image, arguments, variables, mounts, security context and memory limit, and the DNS
name that the headless Service would give it. Each start gives it an IP address that it has not had.
"""

import ipaddress
import json
import os
import re
import secrets
import shutil
import socket
import subprocess
from pathlib import Path

from .api_server import ApiServer
from .helm import NAMESPACE, Manifest, render
from .shell import get, run, wait_for

ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"


class Kubelet:
    def __init__(self, folder: Path, image: str) -> None:
        self.folder, self.image, self.network = folder, image, f"rota-test-{secrets.token_hex(4)}"
        self.pods: dict[str, Manifest] = {}
        self.addresses: dict[str, str] = {}
        self.service: Manifest = {}
        self.starts = 0

        self.subnet = wait_for("a free subnet", self.create_network)
        self.api = ApiServer(str(self.subnet[1]), folder)

    def create_network(self) -> ipaddress.IPv4Network:
        """A container chooses its address only in a named subnet, which another test may take first."""
        create = ["docker", "network", "create", "--internal"]
        run(*create, self.network)
        [network] = json.loads(run("docker", "network", "inspect", self.network))
        run("docker", "network", "rm", self.network)
        subnet = ipaddress.IPv4Network(network["IPAM"]["Config"][0]["Subnet"])
        run(*create, "--subnet", str(subnet), "--gateway", str(subnet[1]), self.network)
        return subnet

    def close(self) -> None:
        for pod in self.pods:
            log = subprocess.run(
                ["docker", "logs", "--tail", "15", self.container(pod)], capture_output=True, text=True
            )
            print(f"--- {pod}\n{log.stderr}")
            subprocess.run(["docker", "rm", "--force", self.container(pod)], capture_output=True)
        self.api.shutdown()
        self.api.server_close()
        run("docker", "network", "rm", self.network)

    def container(self, pod: str) -> str:
        return f"{self.network}-{pod}"

    def upgrade(self, values: Manifest) -> None:
        """Does what `helm upgrade --install` and the controllers would."""
        repository, tag = self.image.split(":")
        manifests = render(values | {"image": {"repository": repository, "tag": tag}})
        self.api.apply(manifests)
        [self.service] = [m for m in manifests if m["kind"] == "Service" and "clusterIP" in m["spec"]]
        wanted: dict[str, Manifest] = {}
        for manifest in manifests:
            name, spec = manifest["metadata"]["name"], manifest.get("spec", {})
            if manifest["kind"] == "StatefulSet":
                pod = spec["template"] | {
                    "subdomain": spec["serviceName"],
                    "claims": spec["volumeClaimTemplates"],
                }
                wanted |= {f"{name}-{ordinal}": pod for ordinal in range(spec["replicas"])}
            elif manifest["kind"] == "Deployment":
                wanted[name] = spec["template"]

        for name in self.pods.keys() - wanted.keys():
            self.stop(name)
            del self.pods[name]
        for name in sorted(wanted, reverse=True):
            old, self.pods[name] = self.pods.get(name), wanted[name]
            if old is None:
                self.start(name)
            elif old != wanted[name]:
                self.stop(name)
                self.start(name)
                self.wait_until_ready([name])

    def stop(self, pod: str) -> None:
        run("docker", "stop", "--time", "30", self.container(pod))
        assert run("docker", "wait", self.container(pod)).strip() == "0", f"{pod} did not stop cleanly"
        run("docker", "rm", self.container(pod))

    def kill(self, pod: str) -> None:
        run("docker", "rm", "--force", self.container(pod))

    def lose_volume(self, pod: str) -> None:
        self.kill(pod)
        shutil.rmtree(self.folder / "claims" / f"data-{pod}")
        self.start(pod)

    def start(self, pod: str) -> None:
        spec = self.pods[pod]["spec"]
        [container] = spec["containers"]
        self.starts += 1
        self.addresses[pod] = str(self.subnet[1 + self.starts])
        flags = [
            "--name",
            self.container(pod),
            "--hostname",
            pod,
            "--network",
            self.network,
            "--ip",
            self.addresses[pod],
        ]
        flags += self.dns_name(pod) + confinement(spec, container)
        flags += [f"--env={name}={value}" for name, value in self.environment(pod, container).items()]
        flags += [f"--volume={mount}" for mount in self.mounts(pod, spec, container)]
        flags += [f"--workdir={container['workingDir']}"] if "workingDir" in container else []
        command = container.get("command", [])
        flags += [f"--entrypoint={program}" for program in command[:1]]
        run("docker", "run", "--detach", *flags, container["image"], *command[1:], *container.get("args", []))

    def dns_name(self, pod: str) -> list[str]:
        template, service = self.pods[pod], self.service["spec"]
        is_published = (
            template.get("subdomain") == self.service["metadata"]["name"]
            and service["selector"].items() <= template["metadata"]["labels"].items()
            and service["clusterIP"] == "None"
            and service["publishNotReadyAddresses"]
        )
        return (
            [f"--network-alias={pod}.{template['subdomain']}.{NAMESPACE}.svc.cluster.local"]
            if is_published
            else []
        )

    def environment(self, pod: str, container: Manifest) -> dict[str, str]:
        known = {
            "KUBERNETES_SERVICE_HOST": str(self.subnet[1]),
            "KUBERNETES_SERVICE_PORT": str(self.api.server_port),
        }
        for variable in container["env"]:
            if "value" in variable:
                known[variable["name"]] = re.sub(
                    r"\$\((\w+)\)", lambda match: known[match[1]], variable["value"]
                )
            else:
                known[variable["name"]] = {"metadata.name": pod}[
                    variable["valueFrom"]["fieldRef"]["fieldPath"]
                ]
        return known

    def writable(self, folder: Path, spec: Manifest) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        os.chown(folder, 0, spec["securityContext"]["fsGroup"])
        folder.chmod(0o2775)
        return folder

    def source(self, volume: Manifest, spec: Manifest) -> Path:
        if "emptyDir" in volume:
            return self.writable(self.folder / f"empty{self.starts}", spec)
        if "persistentVolumeClaim" in volume:
            return self.writable(self.folder / "claims" / volume["persistentVolumeClaim"]["claimName"], spec)
        source = volume.get("configMap") or volume["secret"]
        key = ("configmaps", source["name"]) if "configMap" in volume else ("secrets", source["secretName"])
        assert source.get("optional") or key in self.api.objects, f"the pod would wait for {key}"
        return self.api.project(*key)

    def mounts(self, pod: str, spec: Manifest, container: Manifest) -> list[str]:
        claims = [claim["metadata"]["name"] for claim in self.pods[pod].get("claims", [])]
        volumes = [{"name": name, "persistentVolumeClaim": {"claimName": f"{name}-{pod}"}} for name in claims]
        sources = {volume["name"]: self.source(volume, spec) for volume in volumes + spec["volumes"]}
        mounts = [
            f"{sources[m['name']]}:{m['mountPath']}:{'ro' if m.get('readOnly') else 'rw'}"
            for m in container["volumeMounts"]
        ]
        if spec.get("automountServiceAccountToken", True):
            mounts.append(f"{self.api.account(spec['serviceAccountName'])}:{ACCOUNT}:ro")
        return mounts

    def probe(self, pod: str, kind: str) -> bool:
        [container] = self.pods[pod]["spec"]["containers"]
        if kind not in container:
            return True
        request = container[kind].get("httpGet") or container[kind]["tcpSocket"]
        port = next(port["containerPort"] for port in container["ports"] if port["name"] == request["port"])
        if "path" not in request:
            socket.create_connection((self.addresses[pod], port), 10).close()
            return True
        return get(f"http://{self.addresses[pod]}:{port}{request['path']}")[0] == 200

    def wait_until_ready(self, pods: list[str]) -> None:
        wait_for(f"{pods} to be ready", lambda: all(self.probe(pod, "readinessProbe") for pod in pods))

    def exec(self, pod: str, line: str, stdin: str = "") -> str:
        return run("docker", "exec", "--interactive", self.container(pod), *line.split(), stdin=stdin)


def confinement(spec: Manifest, container: Manifest) -> list[str]:
    context = spec["securityContext"] | container["securityContext"]
    flags = [f"--user={context['runAsUser']}:{context['runAsGroup']}", f"--group-add={context['fsGroup']}"]
    flags += [f"--cap-drop={capability}" for capability in context["capabilities"]["drop"]]
    flags += ["--read-only"] if context["readOnlyRootFilesystem"] else []
    flags += [] if context["allowPrivilegeEscalation"] else ["--security-opt=no-new-privileges"]
    return [*flags, f"--memory={container['resources']['limits']['memory'].removesuffix('i')}"]
