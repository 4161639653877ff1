//! Accepts connections and does each one's TLS handshake apart, so a silent client blocks no one.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::Context as _;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::{Sleep, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::intake::ReplyTo;
use crate::metrics::Counts;

const HANDSHAKE: Duration = Duration::from_secs(15);
/// A connection on which no enrolled gateway has spoken by then is closed.
const ADMISSION: Duration = Duration::from_secs(45);

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    most: u64,
    counts: Arc<Counts>,
}

/// Counts as an open connection until it is dropped.
struct Seat(Arc<Counts>);

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}

pub struct Connection {
    stream: Box<dyn Stream>,
    /// Shared with the [`ReplyTo`] of this connection.
    pub admitted: Arc<std::sync::atomic::AtomicBool>,
    deadline: Pin<Box<Sleep>>,
    _seat: Seat,
}

pub fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        // A whole fleet returns at once after an outage.
        socket.listen(4096)
    };
    listen().with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}

impl Listener {
    /// `most` counts the connections of all listeners.
    pub fn new(
        socket: TcpListener,
        tls: Option<Arc<rustls::ServerConfig>>,
        most: u64,
        counts: Arc<Counts>,
    ) -> Self {
        Self { socket, tls: tls.map(TlsAcceptor::from), most, counts }
    }

    pub async fn serve<F: Future<Output = ()> + Send>(
        self,
        handle: impl Fn(Connection) -> F + Clone + Send + 'static,
    ) {
        loop {
            let stream = match self.socket.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    self.counts.refuse(&format!("a connection: {error}"));
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let (others, seat) = (self.counts.connections.fetch_add(1, Relaxed), Seat(self.counts.clone()));
            if others >= self.most {
                self.counts.refuse(&format!(
                    "a connection: there are {} already; raise --max-connections",
                    self.most
                ));
                continue;
            }
            let (tls, handle) = (self.tls.clone(), handle.clone());
            tokio::spawn(async move {
                match timeout(HANDSHAKE, shake_hands(stream, tls)).await {
                    Ok(Ok(stream)) => {
                        let deadline = Box::pin(sleep(ADMISSION));
                        handle(Connection { stream, admitted: Arc::default(), deadline, _seat: seat }).await;
                    }
                    Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                        seat.0.refuse(&format!("a TLS handshake: {error}"));
                    }
                    _ => {}
                }
            });
        }
    }
}

async fn shake_hands(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Box<dyn Stream>> {
    stream.set_nodelay(true)?;
    Ok(match tls {
        Some(tls) => Box::new(tls.accept(stream).await?),
        None => Box::new(stream),
    })
}

impl Connection {
    pub fn reply_to(&self) -> (ReplyTo, tokio::sync::mpsc::Receiver<crate::intake::Outgoing>) {
        ReplyTo::new(self.admitted.clone(), 256)
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if !self.admitted.load(Relaxed) && self.deadline.as_mut().poll(context).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
