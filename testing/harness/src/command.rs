//! Runs `rota`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::wait_for;

/// `rota` in one working directory. Command lines are split at spaces.
#[derive(Clone)]
pub struct Rota {
    pub program: PathBuf,
    pub dir: PathBuf,
    /// A command that runs the program, such as `ip netns exec NAME`.
    pub wrapper: String,
    profile: Option<String>,
}

/// Cargo names it to what it runs. A test that is run by hand lies one directory below it.
fn program() -> PathBuf {
    let beside = || std::env::current_exe().unwrap().parent().unwrap().with_file_name("rota");
    std::env::var_os("CARGO_BIN_EXE_rota").map_or_else(beside, PathBuf::from)
}

impl Rota {
    pub fn at(dir: &Path) -> Self {
        Self { program: program(), dir: dir.into(), wrapper: String::new(), profile: None }
    }

    pub fn with_profile(&self, profile: &str) -> Self {
        Self { profile: Some(profile.into()), ..self.clone() }
    }

    pub fn command(&self, line: &str) -> Command {
        let wrapper = self.wrapper.split_whitespace().map(Path::new);
        let mut words = wrapper.chain([self.program.as_path()]);
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .args(line.split_whitespace())
            .current_dir(&self.dir)
            .stdin(Stdio::null());
        command
            .env_remove("ROTA_PROFILE")
            .envs(self.profile.iter().map(|profile| ("ROTA_PROFILE", profile)));
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Runs a script, such as a block of the docs, with `rota` on its path and these variables.
    pub fn shell(&self, script: &str, variables: &[(&str, &str)]) -> Output {
        let programs = self.program.parent().unwrap().display();
        Command::new("sh")
            .args(["-euc", script])
            .current_dir(&self.dir)
            .env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()))
            .envs(self.profile.iter().map(|profile| ("ROTA_PROFILE", profile)))
            .envs(variables.iter().copied())
            .output()
            .unwrap()
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub fn bytes(&self, line: &str) -> Vec<u8> {
        let output = self.run(line);
        assert!(
            output.status.success(),
            "rota {line}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        String::from_utf8(self.bytes(line)).unwrap().trim().into()
    }

    #[track_caller]
    pub fn fails(&self, line: &str, code: i32, cause: &str) {
        let output = self.run(line);
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(code), "rota {line}: {message}");
        assert!(message.contains(cause), "rota {line} does not mention {cause:?}: {message}");
        assert!(output.stdout.is_empty(), "rota {line} printed a result");
    }

    /// Both of its outputs go to the end of `log`.
    pub fn spawn(&self, line: &str, log: &str) -> Process {
        let log = File::options().append(true).create(true).open(self.dir.join(log)).unwrap();
        Process(self.command(line).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap())
    }
}

/// The `sh` blocks of a page's section, whose heading begins with `## `.
pub fn blocks<'a>(page: &'a str, heading: &str) -> Vec<&'a str> {
    let section = page.split_once(heading).unwrap().1.split("\n## ").next().unwrap();
    section.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect()
}

/// Dropping it is `kill -9`.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn has_exited(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    pub fn exit_code(mut self) -> Option<i32> {
        wait_for("a process to exit", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
