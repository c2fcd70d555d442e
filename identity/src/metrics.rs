//! This process's figures, and a small HTTP server that gives them to Prometheus.
//!
//! Names and labels are fixed text, so nothing that a user wrote can reach the page.

use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use tautline_protocol::message::Code;

/// It is added to once for each flush, read or connection, never for each update.
pub struct Counter(AtomicU64);

impl Counter {
    const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    #[inline]
    pub fn add(&self, count: usize) {
        if IS_COUNTING.load(Relaxed) {
            self.0.fetch_add(count as u64, Relaxed);
        }
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

macro_rules! counters {
    ($($constant:ident $name:literal $help:literal,)*) => {
        $(pub static $constant: Counter = Counter::new();)*
        static COUNTERS: &[(&str, &str, &Counter)] = &[$(($name, $help, &$constant)),*];
    };
}

counters! {
    FLUSHED "updates_flushed_total" "Updates that publishers have flushed.",
    DELIVERED "updates_delivered_total" "Updates that subscribers have handed to the application.",
    SENT_BYTES "sent_bytes_total" "Plaintext bytes handed to connections.",
    RECEIVED_BYTES "received_bytes_total" "Plaintext bytes taken from connections.",
    SPLICED_BYTES "spliced_bytes_total" "Bytes that the broker has moved through tunnels.",
    DRIVER_CALLS "driver_calls_total" "System calls with which cores have sent, received and waited.",
    EVICTIONS "evictions_total" "Subscribers evicted because they stayed full.",
    GAPS "gaps_total" "Gaps told to the application, one for each path.",
    HANDSHAKES "handshakes_total" "Connections that were opened.",
    FAILED_HANDSHAKES "failed_handshakes_total" "Connections that were refused or broke before they were open.",
}

/// In the order of [`Code`].
const REASONS: [&str; 7] =
    ["other", "not_found", "denied", "unauthenticated", "limit", "invalid", "unsupported"];
static REFUSALS: [Counter; REASONS.len()] = [const { Counter::new() }; _];
/// Turns of up to 1 µs, 10 µs and so on to 100 ms, and longer ones.
static TURNS: [Counter; 7] = [const { Counter::new() }; _];
static TURN_NANOS: Counter = Counter::new();
/// Until somebody can read them, the cores do not share the counters' cache lines.
static IS_COUNTING: AtomicBool = AtomicBool::new(false);
static OBSERVED: Mutex<Vec<Weak<dyn Observed>>> = Mutex::new(Vec::new());

pub fn start_counting() {
    IS_COUNTING.store(true, Relaxed);
}

pub fn refused(code: Code) {
    REFUSALS[code as usize].add(1);
}

/// A core has done the work that it began at `start`.
#[inline]
pub fn time_turn(start: Instant) {
    if IS_COUNTING.load(Relaxed) {
        let nanos = start.elapsed().as_nanos() as usize;
        TURNS[(nanos.saturating_sub(1).max(100).ilog10() as usize - 2).min(TURNS.len() - 1)].add(1);
        TURN_NANOS.add(nanos);
    }
}

/// Something that has figures of its own.
pub trait Observed: Send + Sync {
    fn report(&self, page: &mut Page);
}

/// So that what is under a lock needs only to be `Send`.
pub trait Guarded: Send {
    fn report(&self, page: &mut Page);
}

impl<T: Guarded> Observed for Mutex<T> {
    fn report(&self, page: &mut Page) {
        self.lock().report(page);
    }
}

/// It is asked for as long as it lives.
pub fn observe(source: &Arc<impl Observed + 'static>) {
    let mut all = OBSERVED.lock();
    if all.len() == all.capacity() {
        all.retain(|other| other.strong_count() > 0);
    }
    all.push(Arc::downgrade(source) as _);
}

/// What all the roles of a process report.
#[derive(Default)]
pub struct Page {
    /// Each family's help, and its samples by their labels. Equal samples add up.
    families: BTreeMap<&'static str, (&'static str, BTreeMap<String, u64>)>,
    faults: BTreeSet<&'static str>,
}

impl Page {
    /// A counter if the name ends in `_total`, else a gauge. Each sample has its labels, or none.
    pub fn family(
        &mut self,
        name: &'static str,
        help: &'static str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
        let (_, family) = self.families.entry(name).or_insert((help, BTreeMap::new()));
        samples.into_iter().for_each(|(labels, value)| *family.entry(labels).or_default() += value);
    }

    pub fn single(&mut self, name: &'static str, help: &'static str, value: usize) {
        self.family(name, help, [(String::new(), value as u64)]);
    }

    /// Says why a role cannot do its job now, which fails `/health`.
    pub fn fault(&mut self, cause: &'static str) {
        self.faults.insert(cause);
    }
}

/// It takes every role's lock, so a process that is stuck does not answer.
fn gather() -> Page {
    let mut page = Page::default();
    for (name, help, counter) in COUNTERS {
        page.single(name, help, counter.get() as usize);
    }
    let refusals = REASONS
        .iter()
        .zip(&REFUSALS)
        .map(|(reason, count)| (format!(r#"reason="{reason}""#), count.get()));
    page.family("refusals_total", "Handshakes, requests and sessions that were refused.", refusals);
    let sources = OBSERVED.lock().clone();
    for source in sources.iter().filter_map(Weak::upgrade) {
        source.report(&mut page);
    }
    let is_healthy = page.faults.is_empty();
    page.single(
        "healthy",
        "1 while every role can do its job, as /health says.",
        is_healthy.into(),
    );
    page
}

/// The status and the body of the answer to `/health`.
fn health() -> (&'static str, String) {
    let faults = gather().faults;
    if faults.is_empty() {
        return ("200 OK", "ok\n".into());
    }
    ("503 Service Unavailable", faults.iter().flat_map(|cause| [cause, "\n"]).collect())
}

fn render() -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for (name, (help, samples)) in gather().families {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        writeln!(text, "# HELP taut_{name} {help}\n# TYPE taut_{name} {kind}")?;
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            writeln!(text, "taut_{name}{labels} {value}")?;
        }
    }
    text += "# HELP taut_turn_seconds The time of a core's turns that had work.\n# TYPE taut_turn_seconds histogram\n";
    let mut turns = 0;
    for (bound, count) in
        ["1e-06", "1e-05", "0.0001", "0.001", "0.01", "0.1", "+Inf"].iter().zip(&TURNS)
    {
        turns += count.get();
        writeln!(text, "taut_turn_seconds_bucket{{le=\"{bound}\"}} {turns}")?;
    }
    writeln!(
        text,
        "taut_turn_seconds_sum {}\ntaut_turn_seconds_count {turns}",
        TURN_NANOS.get() as f64 / 1e9
    )
    .map(|()| text)
}

/// Serves `/metrics` and `/health` on a thread of its own, and gives the address that it got.
pub fn serve(address: SocketAddr) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    let bound = listener.local_addr()?;
    start_counting();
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
        Some(b"/metrics") => ("200 OK", render().map_err(io::Error::other)?),
        Some(b"/health") => health(),
        _ => ("404 Not Found", "try /metrics or /health\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4\r\nContent-Length: {}\r\nConnection: close",
        body.len()
    );
    socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes())
}
