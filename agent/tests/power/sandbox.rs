//! Namespaces that take a test's processes, mounts and loop devices with them, however it ends.

use std::env;
use std::path::Path;
use std::process::Command;

const INSIDE: &str = "ROTA_POWER_SANDBOX";

/// Runs the current test again in namespaces of its own, where it calls `test`.
///
/// The test is the first process there, so its end kills the nodes. The last of those takes the
/// mounts along, and the kernel detaches a device of `mount -o loop` once it is unmounted.
/// Temporary files are in a private tmpfs, and the only network is loopback.
pub fn enter(test: impl FnOnce()) {
    if env::var_os(INSIDE).is_some() {
        run(Path::new("/"), "mount -t tmpfs tmpfs /run");
        run(Path::new("/"), "ip link set lo up");
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    // No user namespace, since the root of one may not mount ext4.
    let unshare = "unshare --mount --net --pid --fork --kill-child --mount-proc";
    let status = Command::new("setpriv")
        .args(["--pdeathsig", "KILL"])
        .args(unshare.split(' '))
        .arg(env::current_exe().unwrap())
        .args(["--ignored", "--exact", &name, "--nocapture"])
        .env(INSIDE, "1")
        .env("TMPDIR", "/run")
        .env("PATH", format!("{}:/usr/sbin:/sbin", env::var("PATH").unwrap()))
        .status();
    assert!(status.unwrap().success(), "it has failed in its namespaces, or is not run as root");
}

/// `line` is split at spaces.
pub fn command(dir: &Path, line: &str) -> Command {
    assert!(env::var_os(INSIDE).is_some(), "this would change the machine's own mounts");
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(dir);
    command
}

/// The output of a command that must succeed.
#[track_caller]
pub fn run(dir: &Path, line: &str) -> String {
    let output = command(dir, line).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().into()
}
