//! This process's figures, and a small HTTP server that gives them to Prometheus.
//!
//! Names and labels are fixed text, so nothing that a user wrote can reach the page.

use parking_lot::Mutex;
use std::fmt::Write as _;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// It is added to once for each flush, read or connection, never for each update.
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, count: usize) {
        self.0.fetch_add(count as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! counters {
    ($($constant:ident $name:literal $help:literal,)*) => {
        $(pub static $constant: Counter = Counter(AtomicU64::new(0));)*
        static COUNTERS: &[(&str, &str, &Counter)] = &[$(($name, $help, &$constant)),*];
    };
}

counters! {
    FLUSHED "updates_flushed_total" "Updates that publishers have flushed.",
    SENT_BYTES "sent_bytes_total" "Plaintext bytes handed to connections.",
    RECEIVED_BYTES "received_bytes_total" "Plaintext bytes taken from connections.",
    SPLICED_BYTES "spliced_bytes_total" "Bytes that the broker has moved through tunnels.",
    DRIVER_CALLS "driver_calls_total" "System calls with which cores have sent, received and waited.",
    EVICTIONS "evictions_total" "Subscribers evicted because they stayed full.",
    GAPS "gaps_total" "Gaps told to the application, one for each path.",
    HANDSHAKES "handshakes_total" "Connections that were opened.",
    FAILED_HANDSHAKES "failed_handshakes_total" "Connections that were refused or broke before they were open.",
}

/// Adds to the page, and says whether to be asked again.
type Collector = Box<dyn Fn(&mut Page) -> bool + Send>;

static COLLECTORS: Mutex<Vec<Collector>> = Mutex::new(Vec::new());

#[derive(Default)]
pub struct Page(String);

impl Page {
    /// A counter if the name ends in `_total`, else a gauge. Each sample has its labels, or none.
    pub fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP taut_{name} {help}\n# TYPE taut_{name} {kind}");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            let _ = writeln!(self.0, "taut_{name}{labels} {value}");
        }
    }

    pub fn single(&mut self, name: &str, help: &str, value: usize) {
        self.family(name, help, [(String::new(), value as u64)]);
    }
}

pub fn add_collector(collector: impl Fn(&mut Page) -> bool + Send + 'static) {
    COLLECTORS.lock().push(Box::new(collector));
}

fn render() -> String {
    let mut page = Page::default();
    COUNTERS
        .iter()
        .for_each(|(name, help, counter)| page.single(name, help, counter.get() as usize));
    COLLECTORS.lock().retain(|collect| collect(&mut page));
    page.0
}

/// Serves `/metrics` and `/health` on a thread of its own, and gives the address that it got.
pub fn serve(address: SocketAddr) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    let bound = listener.local_addr()?;
    let accept = move || loop {
        match listener.accept() {
            Ok((socket, _)) => drop(answer(socket)),
            Err(_) => std::thread::sleep(Duration::from_millis(250)),
        }
    };
    std::thread::Builder::new().name("taut-metrics".into()).spawn(accept).map(|_| bound)
}

/// One client at a time, with one read and a short timeout, so a slow one cannot hold it for long.
fn answer(mut socket: TcpStream) -> io::Result<()> {
    let (mut request, patience) = ([0; 8192], Some(Duration::from_millis(500)));
    socket.set_read_timeout(patience).and_then(|()| socket.set_write_timeout(patience))?;
    let length = socket.read(&mut request)?;
    let (status, body) = match request[..length].split(|byte| b" ?".contains(byte)).nth(1) {
        Some(b"/metrics") => ("200 OK", render()),
        Some(b"/health") => ("200 OK", "ok\n".into()),
        _ => ("404 Not Found", "try /metrics or /health\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes())
}
