//! A core of the control plane, and its sockets. Only this file knows of `tokio-uring`.

use anyhow::Context;
use std::io;
use std::net::Shutdown;
use tautline_identity::settings::Driver;
use tokio::sync::mpsc;

/// Takes each socket for one core, with what goes with it. Dropping it stops the core.
pub type Core<T> = mpsc::UnboundedSender<(std::net::TcpStream, T)>;

/// Starts `count` cores that run `serve` for each socket sent to them. With [`Driver::Auto`], a
/// core that cannot have an io_uring uses epoll: each ring takes its share of locked memory.
pub fn start_cores<T: Send + 'static, F: Future<Output = ()> + 'static>(
    driver: Driver,
    count: usize,
    serve: impl Fn(Stream, T) -> F + Clone + Send + 'static,
) -> anyhow::Result<Vec<Core<T>>> {
    let mut cores = Vec::new();
    let mut start_on_io_uring = || {
        // A seccomp profile can allow a ring and forbid its use, which `tokio-uring` does not report.
        tokio_uring::uring_builder().build(2)?.submit()?;
        while cores.len() < count {
            cores.push(start_core(Driver::IoUring, serve.clone())?);
        }
        Ok(())
    };
    if driver != Driver::Epoll
        && let Err(cause) = start_on_io_uring()
    {
        let why = format!("{}: {cause}", Driver::why_unavailable(&cause));
        anyhow::ensure!(driver == Driver::Auto, why);
        let left = count - cores.len();
        tracing::warn!("{why}; using the epoll driver on {left} of {count} cores");
    }
    while cores.len() < count {
        cores.push(start_core(Driver::Epoll, serve.clone()).context("cannot start a core")?);
    }
    Ok(cores)
}

fn start_core<T: Send + 'static, F: Future<Output = ()> + 'static>(
    driver: Driver,
    serve: impl Fn(Stream, T) -> F + Send + 'static,
) -> io::Result<Core<T>> {
    let (sender, mut sockets) = mpsc::unbounded_channel();
    let (report, started) = std::sync::mpsc::channel();
    let core = move || {
        let work = async {
            let _ = report.send(Ok(()));
            while let Some((socket, extra)) = sockets.recv().await {
                match Stream::new(driver, socket) {
                    Ok(stream) => drop(tokio::task::spawn_local(serve(stream, extra))),
                    Err(cause) => tracing::warn!("cannot take on a connection: {cause}"),
                }
            }
        };
        let ran = if driver == Driver::IoUring {
            tokio_uring::Runtime::new(tokio_uring::builder().entries(1024))
                .map(|runtime| runtime.block_on(work))
        } else {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.map(|runtime| tokio::task::LocalSet::new().block_on(&runtime, work))
        };
        let _ = report.send(ran);
    };
    std::thread::Builder::new().name("taut-control".into()).spawn(core)?;
    started.recv().map_err(io::Error::other)?.map(|()| sender)
}

pub enum Stream {
    Uring(tokio_uring::net::TcpStream),
    Epoll(tokio::net::TcpStream),
}

impl Stream {
    fn new(driver: Driver, socket: std::net::TcpStream) -> io::Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(driver != Driver::IoUring)?;
        Ok(match driver {
            Driver::IoUring => Self::Uring(tokio_uring::net::TcpStream::from_std(socket)),
            _ => Self::Epoll(tokio::net::TcpStream::from_std(socket)?),
        })
    }

    /// Gives up to `room` bytes, and none at the end of the stream. Cancelling it can lose bytes.
    pub async fn read(&self, room: usize) -> io::Result<Vec<u8>> {
        match self {
            Self::Uring(socket) => {
                let (read, buffer) = socket.read(Vec::with_capacity(room)).await;
                read.map(|_| buffer)
            }
            Self::Epoll(socket) => loop {
                socket.readable().await?;
                let mut buffer = vec![0; room];
                match socket.try_read(&mut buffer) {
                    Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                    read => return read.map(|length| buffer.truncate(length)).map(|()| buffer),
                }
            },
        }
    }

    pub async fn write(&self, bytes: Vec<u8>) -> io::Result<()> {
        let socket = match self {
            Self::Uring(socket) => return socket.write_all(bytes).await.0,
            Self::Epoll(socket) => socket,
        };
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            socket.writable().await?;
            match socket.try_write(rest) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                written => rest = &rest[written?..],
            }
        }
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A dropped read stays in the ring, and keeps the socket open until something ends it.
        if let Self::Uring(socket) = self {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
