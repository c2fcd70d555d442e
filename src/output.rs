//! Standard output for data, standard error for all else, and the exit status.

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// A failure that has been reported already.
#[derive(Debug)]
pub struct Reported;

impl Display for Reported {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("see above")
    }
}

impl std::error::Error for Reported {}

/// Writes data at once.
pub fn print(text: &str) -> Result<()> {
    let mut out = io::stdout().lock();
    Ok(out.write_all(text.as_bytes()).and_then(|()| out.flush())?)
}

/// Writes a message. A closed standard error is no reason to stop.
pub fn note(message: impl Display) {
    let _ = io::stderr().write_all(format!("taut: {message}\n").as_bytes());
}

/// Ends the process when nobody reads its output any more, even if it has nothing to write.
pub fn exit_when_unread() {
    std::thread::spawn(|| {
        let out = io::stdout();
        let mut watched = [PollFd::new(&out, PollFlags::empty())];
        if rustix::io::retry_on_intr(|| poll(&mut watched, None)).is_ok()
            && watched[0].revents().contains(PollFlags::ERR)
        {
            std::process::exit(0);
        }
    });
}

pub fn exit_code(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    } else if !error.is::<Reported>() {
        note(format_args!("{error:#}"));
    }
    ExitCode::FAILURE
}
