//! A child process whose output is collected as it comes.

use super::{PATIENCE, wait_until};
use parking_lot::Mutex;
use rustix::io::retry_on_intr;
use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use rustix::process::{WaitId, WaitIdOptions, waitid};
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

type Lines = Arc<Mutex<Vec<String>>>;

pub struct Process {
    child: Child,
    name: String,
    pub out: Lines,
    pub err: Lines,
    readers: Vec<JoinHandle<()>>,
}

/// How a process ended.
#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub out: Vec<String>,
    pub err: String,
}

impl Ended {
    #[track_caller]
    pub fn succeeds(self) -> Vec<String> {
        assert_eq!(self.code, Some(0), "{}", self.err);
        self.out
    }

    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        assert!(
            self.code == Some(code) && self.err.contains(cause),
            "expected {code} and `{cause}`: {self:?}"
        );
        self
    }
}

fn collect(pipe: impl Read + Send + 'static, lines: Lines) -> JoinHandle<()> {
    std::thread::spawn(move || {
        BufReader::new(pipe).lines().map_while(Result::ok).for_each(|line| lines.lock().push(line))
    })
}

/// A figure in KiB from `/proc/PID/status`, such as `VmRSS`.
pub fn kib(id: u32, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{id}/status")).unwrap();
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().nth(1)?.parse().ok())
        .unwrap()
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let name = format!(
            "`{}`",
            words[words.iter().position(|word| word == "--die-with").map_or(0, |at| at + 2)..]
                .join(" ")
        );
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let (out, err) = (Lines::default(), Lines::default());
        let readers = vec![
            collect(child.stdout.take().unwrap(), out.clone()),
            collect(child.stderr.take().unwrap(), err.clone()),
        ];
        Self { child, name, out, err, readers }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn send(&mut self, text: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{text}").unwrap();
    }

    pub fn sending(mut self, text: &str) -> Self {
        self.send(text);
        self
    }

    /// Dropping the result ends the input.
    pub fn take_input(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// Threads run on for a moment after a stop is sent, so this waits until none does.
    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        kill_process(pid, signal).unwrap();
        if signal == Signal::STOP {
            let halted = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
            retry_on_intr(|| waitid(WaitId::Pid(pid), halted)).unwrap();
        }
    }

    #[track_caller]
    fn find(&self, lines: &Lines, text: &str) -> String {
        let (deadline, mut seen) = (Instant::now() + PATIENCE, 0);
        loop {
            let ended = self.readers.iter().all(JoinHandle::is_finished);
            let lines = lines.lock();
            if let Some(line) = lines[seen..].iter().find(|line| line.contains(text)) {
                return line.clone();
            }
            seen = lines.len();
            drop(lines);
            assert!(!ended && Instant::now() < deadline, "{} never said `{text}`", self.name);
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits for a line of standard output that holds `text`.
    #[track_caller]
    pub fn prints(&self, text: &str) -> String {
        self.find(&self.out, text)
    }

    /// Waits for a line of standard error that holds `text`.
    #[track_caller]
    pub fn says(&self, text: &str) -> String {
        self.find(&self.err, text)
    }

    pub fn has_said(&self, text: &str) -> bool {
        self.err.lock().iter().any(|line| line.contains(text))
    }

    #[track_caller]
    pub fn wait(self) -> Ended {
        self.wait_for(PATIENCE)
    }

    #[track_caller]
    pub fn wait_for(mut self, allowed: Duration) -> Ended {
        drop(self.child.stdin.take());
        wait_until(allowed, "the process ends", || self.child.try_wait().unwrap().is_some());
        self.readers.drain(..).for_each(|reader| reader.join().unwrap());
        let (out, err) = (std::mem::take(&mut *self.out.lock()), self.err.lock().join("\n"));
        Ended { code: self.child.wait().unwrap().code(), out, err }
    }

    pub fn kib(&self, name: &str) -> u64 {
        kib(self.id(), name)
    }

    /// Caps the memory that it may add from now on, whether or not it touches it.
    pub fn capped(self, mib: u64) -> Self {
        let bytes = Some((self.kib("VmData") << 10) + (mib << 20));
        let limit = Rlimit { current: bytes, maximum: bytes };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Data, limit).unwrap();
        self
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    /// The time that it has run, in ticks of 10 ms.
    pub fn cpu_ticks(&self) -> u64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.rsplit_once(") ")
            .unwrap()
            .1
            .split(' ')
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            for (stream, lines) in [("output", &self.out), ("errors", &self.err)] {
                let lines = lines.lock();
                let tail: Vec<String> = lines[lines.len().saturating_sub(8)..]
                    .iter()
                    .map(|line| line.chars().take(300).collect())
                    .collect();
                eprintln!("{stream} of {} ({} lines): {tail:#?}", self.name, lines.len());
            }
        }
    }
}
