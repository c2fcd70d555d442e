//! A TCP proxy that records what passes, and can change a byte of it.

use parking_lot::Mutex;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

/// While the rate is limited.
const PIECES_A_SECOND: usize = 64;

pub struct Proxy {
    pub address: String,
    tap: Arc<Tap>,
}

#[derive(Default)]
struct Tap {
    seen: Mutex<Vec<u8>>,
    corrupt: AtomicBool,
    /// In bytes a second, or 0.
    rate: AtomicUsize,
    connections: AtomicUsize,
}

impl Proxy {
    pub fn to(target: &str) -> Self {
        let (listener, tap, target) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Tap>::default(), target.to_owned());
        let proxy = Self { address: listener.local_addr().unwrap().to_string(), tap: tap.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                tap.connections.fetch_add(1, SeqCst);
                let Ok(server) = TcpStream::connect(&target) else { continue };
                for (from, to, downstream) in [(&client, &server, false), (&server, &client, true)]
                {
                    let (from, to, tap) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), tap.clone());
                    std::thread::spawn(move || tap.copy(from, to, downstream));
                }
            }
        });
        proxy
    }

    /// Flips a bit in the next bytes from the server.
    pub fn corrupt_next(&self) {
        self.tap.corrupt.store(true, SeqCst);
    }

    pub fn limit_rate(&self, bytes_a_second: usize) {
        self.tap.rate.store(bytes_a_second, SeqCst);
    }

    pub fn connections(&self) -> usize {
        self.tap.connections.load(SeqCst)
    }

    pub fn bytes_seen(&self) -> usize {
        self.tap.seen.lock().len()
    }

    pub fn has_seen(&self, text: &str) -> bool {
        self.times_seen(text) > 0
    }

    pub fn times_seen(&self, text: &str) -> usize {
        self.tap.seen.lock().windows(text.len()).filter(|bytes| *bytes == text.as_bytes()).count()
    }
}

impl Tap {
    fn copy(&self, mut from: TcpStream, mut to: TcpStream, downstream: bool) {
        let mut buffer = [0; 1 << 16];
        loop {
            let rate = self.rate.load(SeqCst);
            let most =
                if rate == 0 { buffer.len() } else { buffer.len().min(rate / PIECES_A_SECOND) };
            let Ok(length @ 1..) = from.read(&mut buffer[..most]) else { break };
            self.seen.lock().extend_from_slice(&buffer[..length]);
            if downstream && self.corrupt.swap(false, SeqCst) {
                buffer[length / 2] ^= 1;
            }
            if rate > 0 {
                std::thread::sleep(Duration::from_secs(1) / PIECES_A_SECOND as u32);
            }
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
