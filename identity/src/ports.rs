//! Taking over a port from a process that has just ended.

use std::io;
use std::time::{Duration, Instant};

/// The kernel tears an io_uring down after its process has gone, and holds its sockets until then.
const TEARDOWN: Duration = Duration::from_secs(1);

/// Calls `bind` again while the address is in use, for as long as that may be left over.
pub fn bind_patiently<T>(mut bind: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match bind() {
            Err(cause)
                if cause.kind() == io::ErrorKind::AddrInUse && start.elapsed() < TEARDOWN =>
            {
                std::thread::sleep(TEARDOWN / 100)
            }
            bound => return bound,
        }
    }
}
