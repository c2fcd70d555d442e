//! A TCP proxy that can hold back what its connections carry, and so stands for a slow or broken link.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub struct Valve {
    pub address: String,
    state: Arc<State>,
}

struct State {
    target: OnceLock<String>,
    /// The number of the first connection that is held.
    held_from: AtomicUsize,
}

impl Valve {
    /// Its address can be advertised before its target is known.
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let state = Arc::new(State { target: OnceLock::new(), held_from: usize::MAX.into() });
        let shared = state.clone();
        std::thread::spawn(move || {
            for (number, client) in listener.incoming().map_while(Result::ok).enumerate() {
                let Ok(server) = TcpStream::connect(shared.target.wait()) else { continue };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let from = from.try_clone().unwrap();
                    let to = to.try_clone().unwrap();
                    let state = shared.clone();
                    std::thread::spawn(move || state.copy(number, from, to));
                }
            }
        });
        Self { address, state }
    }

    pub fn lead_to(&self, target: &str) {
        self.state.target.set(target.into()).unwrap();
    }

    /// Holds all connections but the first `spared`.
    pub fn close(&self, spared: usize) {
        self.state.held_from.store(spared, SeqCst);
    }

    pub fn open(&self) {
        self.state.held_from.store(usize::MAX, SeqCst);
    }
}

impl Drop for Valve {
    fn drop(&mut self) {
        self.open();
    }
}

impl State {
    fn copy(&self, number: usize, mut from: TcpStream, mut to: TcpStream) {
        let mut buffer = [0; 1 << 16];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            while number >= self.held_from.load(SeqCst) {
                std::thread::sleep(Duration::from_millis(5));
            }
            if length == 0 || to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    }
}
