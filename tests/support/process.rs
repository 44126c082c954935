//! Child processes that end with their test.

use std::fs::{self, File};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal;
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use tempfile::NamedTempFile;
use tokio::net::TcpSocket;

/// Makes a command for a program that `scripts/test` installs, or else for one on the `PATH`.
pub fn tool(name: &str) -> Command {
    let installed = Path::new(env!("CARGO_MANIFEST_DIR")).join(".tools/bin").join(name);
    Command::new(if installed.exists() { installed } else { PathBuf::from(name) })
}

/// Runs a command to its end, and gives its standard output. It must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let output =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(
        output.status.success(),
        "{command:?} failed:\n{text}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    text
}

/// A port for a server that cannot pick its own, or that must come back on the same one. It is
/// below the range that the kernel hands out, and no test in this process gets it twice.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    loop {
        let port = 12_000
            + ((std::process::id() % 200 * 97 + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000)
                as u16;
        // The probe does not listen, since it may live on in a child that another test is starting.
        let probe = TcpSocket::new_v4().unwrap();
        probe.set_reuseaddr(true).unwrap();
        if probe.bind(([127, 0, 0, 1], port).into()).is_ok() {
            return port;
        }
    }
}

/// Waits for something that another process does. The limit only ends a test that has failed.
#[track_caller]
pub fn eventually(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(15));
    }
}

pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(log.path()).unwrap();
        let child = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test")),
            log,
        }
    }

    pub fn listening(command: &mut Command, port: u16) -> Self {
        let mut process = Self::start(command);
        process.until("it listens", |_| TcpStream::connect(("127.0.0.1", port)).is_ok());
        process
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, mut done: impl FnMut(&Self) -> bool) {
        eventually(what, || {
            let exited = self.child.try_wait().unwrap();
            done(self)
                || exited.is_some_and(|status| panic!("it ended with {status} before {what}"))
        });
    }

    /// Waits for a line that holds `text`, and returns the first.
    #[track_caller]
    pub fn logged(&self, text: &str) -> String {
        let find = || {
            self.log()
                .split_inclusive('\n')
                .find(|line| line.contains(text) && line.ends_with('\n'))
                .map(str::to_owned)
        };
        eventually(&format!("{text:?} is logged"), || find().is_some());
        find().unwrap()
    }

    /// Returns the process's standard output and standard error.
    pub fn log(&self) -> String {
        self.wait_for_queued_lines();
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// Weir queues a line and wakes its log thread before it answers. So once that thread sleeps,
    /// the lines of every call that has been answered are in the file.
    fn wait_for_queued_lines(&self) {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).into_iter().flatten();
        for thread in threads.flatten() {
            let is_writing = || {
                let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
                stat.contains("(weir-log) R") || stat.contains("(weir-log) D")
            };
            let start = Instant::now();
            while is_writing() && start.elapsed() < Duration::from_secs(10) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.id() as i32);
        nix::sys::signal::kill(pid, signal).unwrap();
        if signal == Signal::SIGSTOP {
            // The process's other threads run on for a moment.
            waitid(Id::Pid(pid), WaitPidFlag::WSTOPPED | WaitPidFlag::WNOWAIT).unwrap();
        }
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("it ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    pub fn kill(&mut self) {
        self.wait_for_queued_lines();
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!(
                "--- the end of process {}'s log\n{}",
                self.id(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}
