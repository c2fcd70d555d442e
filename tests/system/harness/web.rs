//! Edge nodes, a WebSocket client for them, and a reader of metrics.

use super::{PATIENCE, Process, Site, eventually};
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;
use tungstenite::client::IntoClientRequest;
use tungstenite::protocol::frame::FrameSocket;
use tungstenite::protocol::frame::coding::{Control, OpCode};
use tungstenite::{Message, WebSocket};

/// The body of an answer over plain HTTP.
pub fn fetch(address: &str, path: &str) -> String {
    let (mut socket, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(format!("GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").as_bytes()).unwrap();
    socket.read_to_string(&mut answer).unwrap();
    answer.split_once("\r\n\r\n").unwrap().1.into()
}

impl Process {
    /// The page of a process that was given `--metrics`.
    pub fn metrics(&self) -> String {
        fetch(self.says("metrics on http://").split('/').nth(2).unwrap(), "/metrics")
    }

    /// The body of its answer to `/health`: `ok`, or the causes of its failure.
    pub fn health(&self) -> String {
        let address = self.says("metrics on http://");
        fetch(address.split('/').nth(2).unwrap(), "/health").trim_end().into()
    }

    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let (page, start) = (self.metrics(), format!("taut_{name} "));
        page.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
            .unwrap_or_else(|| panic!("no {name} in {page}"))
    }
}

pub struct Node {
    pub process: Process,
    pub address: String,
    pub url: String,
}

impl Site {
    pub fn edge(&self, options: &str) -> Node {
        let web =
            (!options.contains("--role search")).then(|| format!("--websocket {}:0", self.host));
        let (process, address) = self.serve(&format!(
            "edge {} --metrics {}:0 {options}",
            web.as_deref().unwrap_or_default(),
            self.host
        ));
        let url = web.map(|_| process.prints("websocket on ").replace("websocket on ", ""));
        Node { process, address, url: url.unwrap_or_default() }
    }

    /// A node for each of the options, once they all know each other.
    pub fn edges<const N: usize>(&self, options: [&str; N]) -> [Node; N] {
        let (nodes, searching) = (
            options.map(|options| self.edge(options)),
            options.iter().filter(|own| !own.contains("--role edge")).count(),
        );
        let knows_all = |node: &Node| {
            ["edge_nodes", "edge_ring_nodes"].map(|name| node.process.metric(name) as usize)
                == [N, searching]
        };
        eventually("the nodes are linked", || nodes.iter().all(knows_all));
        nodes
    }
}

impl Node {
    pub fn connect(&self, origin: Option<&str>) -> Result<WebClient, String> {
        let mut request = self.url.as_str().into_client_request().unwrap();
        request.headers_mut().extend(
            origin.map(|origin| (tungstenite::http::header::ORIGIN, origin.parse().unwrap())),
        );
        let socket = TcpStream::connect(self.url.split('/').nth(2).unwrap()).unwrap();
        socket.set_nodelay(true).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).unwrap();
        let (socket, _) =
            tungstenite::client(request, socket).map_err(|cause| cause.to_string())?;
        Ok(WebClient { socket, notices: VecDeque::new(), requests: 0 })
    }

    /// A client that has logged in anonymously, and subscribed to these.
    pub fn client(&self, patterns: &[&str]) -> WebClient {
        let mut client = self.connect(None).unwrap();
        client.succeeds("authenticate", Value::Null);
        patterns
            .iter()
            .for_each(|pattern| _ = client.succeeds("subscribe", json!({ "address": pattern })));
        client
    }
}

pub struct WebClient {
    socket: WebSocket<TcpStream>,
    /// What came while it waited for an acknowledgement.
    notices: VecDeque<Value>,
    requests: u64,
}

impl WebClient {
    pub fn send_text(&mut self, text: &str) {
        self.socket.send(Message::text(text)).unwrap();
    }

    /// Sends a request, and leaves its acknowledgement unread.
    pub fn request(&mut self, action: &str, options: Value, payload: Value) -> String {
        self.requests += 1;
        let tx = format!("tx-{}", self.requests);
        let request = json!({ "tx": tx, "time": 0, "action": action, "options": options, "payload": payload });
        self.send_text(&request.to_string());
        tx
    }

    pub fn socket(&self) -> &TcpStream {
        self.socket.get_ref()
    }

    /// Answers three pings at once, as a library does that reads in the background.
    pub fn answer_pings(&mut self) {
        for _ in 0..3 {
            while !self.socket.read().unwrap().is_ping() {}
            self.socket.flush().unwrap();
        }
    }

    /// Reads until the edge closes the connection. It answers no ping, since that could come too late.
    #[track_caller]
    pub fn close_code(self) -> u16 {
        let mut frames = FrameSocket::new(self.socket());
        loop {
            let frame = frames.read(None).unwrap().expect("the connection ended without a close");
            if frame.header().opcode == OpCode::Control(Control::Close) {
                return u16::from_be_bytes(*frame.payload().first_chunk().unwrap());
            }
        }
    }

    /// The edge may close the connection before it has taken it all.
    pub fn try_send_text(&mut self, text: &str) {
        let _ = self.socket.send(Message::text(text));
    }

    pub fn send_bytes(mut self, bytes: &[u8]) -> Self {
        self.socket.get_mut().write_all(bytes).unwrap();
        self
    }

    /// `None` once the connection has ended.
    #[track_caller]
    pub fn read(&mut self) -> Option<Value> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.socket.read() {
                Ok(Message::Text(text)) => return Some(serde_json::from_str(&text).unwrap()),
                Ok(_) => assert!(Instant::now() < deadline, "the edge sends only pings"),
                Err(tungstenite::Error::Io(cause))
                    if cause.kind() == std::io::ErrorKind::WouldBlock =>
                {
                    panic!("the edge is silent")
                }
                Err(_) => return None,
            }
        }
    }

    /// Gives the payload of the acknowledgement.
    #[track_caller]
    pub fn ask(&mut self, action: &str, options: Value, payload: Value) -> Value {
        let tx = self.request(action, options, payload);
        loop {
            let mut message = self.read().expect("the connection has ended");
            if message["tx"] == tx {
                assert_eq!(message["action"], format!("{action}-ack"));
                return message["payload"].take();
            }
            self.notices.push_back(message);
        }
    }

    #[track_caller]
    pub fn succeeds(&mut self, action: &str, payload: Value) -> Value {
        let answer = self.ask(action, json!({}), payload);
        assert_eq!(answer["status"], 1, "{answer}");
        answer
    }

    #[track_caller]
    pub fn fails(&mut self, action: &str, payload: Value, reason: &str) {
        let answer = self.ask(action, json!({}), payload);
        assert!(
            answer["status"] == 2 && answer["reason"].as_str().unwrap().contains(reason),
            "{answer}"
        );
    }

    #[track_caller]
    pub fn publish(&mut self, address: &str, data: impl Into<Value>) {
        self.succeeds("publish", json!({ "address": address, "data": data.into() }));
    }

    /// The next notice, as `ACTION ADDRESS` and then its data, if it has any.
    pub fn notice(&mut self) -> String {
        let message =
            self.notices.pop_front().or_else(|| self.read()).expect("the connection has ended");
        let data = message["payload"].get("data").map_or(String::new(), |data| format!(" {data}"));
        format!(
            "{} {}{data}",
            message["action"].as_str().unwrap(),
            message["payload"]["address"].as_str().unwrap()
        )
    }
}
