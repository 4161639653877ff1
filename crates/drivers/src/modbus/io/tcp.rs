//! Modbus TCP, through tokio-modbus.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context as Task, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::SlaveContext;
use tokio_modbus::{Error, Request, Response, Slave};

use crate::modbus::address::Area;
use crate::modbus::io::failure::Failure;
use crate::modbus::io::tcp_frame::{self, Found, Head, MOST_STRAY};
use crate::modbus::plan::Block;
use crate::net;

pub(crate) fn attach(stream: TcpStream) -> Context {
    tcp::attach(Socket { stream, request: Head::default(), stray: 0, inbox: Vec::new(), unread: 0..0 })
}

/// The connection is kept only after a valid reply, so that a late reply is never taken for the next request's.
pub(crate) async fn ask(
    connection: &mut Option<Context>,
    unit_id: u8,
    block: Block,
    timeout: Duration,
    data: &mut Vec<u8>,
) -> Result<(), Failure> {
    let mut context = connection.take().ok_or_else(|| Failure::Closed(net::closed()))?;
    context.set_slave(Slave(unit_id));
    let request = match block.area {
        Area::Coil => Request::ReadCoils(block.start, block.count),
        Area::Discrete => Request::ReadDiscreteInputs(block.start, block.count),
        Area::Input => Request::ReadInputRegisters(block.start, block.count),
        Area::Holding => Request::ReadHoldingRegisters(block.start, block.count),
    };
    let reply = tokio::time::timeout(timeout, context.call(request)).await;
    let not_modbus = "the reply is not valid Modbus TCP; a serial converter may need modbus-rtu-tcp://";
    data.clear();
    let size = match reply.map_err(|_| Failure::timeout(unit_id, timeout))? {
        Ok(Ok(Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits))) => {
            data.extend(bits.iter().map(|bit| u8::from(*bit)));
            bits.len() / 8
        }
        Ok(Ok(Response::ReadInputRegisters(words) | Response::ReadHoldingRegisters(words))) => {
            data.resize(2 * words.len(), 0);
            data.as_chunks_mut()
                .0
                .iter_mut()
                .zip(words)
                .for_each(|(bytes, word)| *bytes = word.to_be_bytes());
            data.len()
        }
        Ok(Err(code)) => {
            *connection = Some(context);
            return Err(Failure::exception(code.into()));
        }
        Ok(Ok(_)) | Err(Error::Protocol(_)) => {
            return Err(Failure::nonsense("the reply belongs to another request"));
        }
        Err(Error::Transport(error)) => {
            return Err(match error.kind() {
                ErrorKind::InvalidData => Failure::nonsense(not_modbus),
                ErrorKind::InvalidInput => {
                    Failure::nonsense("the reply belongs to another request or unit, or has a wrong length")
                }
                ErrorKind::UnexpectedEof => Failure::nonsense("the reply has fewer bytes than it announces"),
                _ => Failure::Closed(net::closed()),
            });
        }
    };
    if size != block.reply_size() {
        return Err(Failure::wrong_size(block, size));
    }
    *connection = Some(context);
    Ok(())
}

/// Hands tokio-modbus each reply whole and mended, since that takes only the letter of the standard.
#[derive(Debug)]
struct Socket {
    stream: TcpStream,
    request: Head,
    /// How many bytes may be left of the last reply.
    stray: usize,
    inbox: Vec<u8>,
    /// What tokio-modbus has yet to take of `inbox`.
    unread: Range<usize>,
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        task: &mut Task<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let own = self.get_mut();
        while own.unread.is_empty() {
            let mut room = [0; 512];
            let mut new = ReadBuf::new(&mut room);
            ready!(Pin::new(&mut own.stream).poll_read(task, &mut new))?;
            // At the end of the stream, tokio-modbus would report whatever errno was left over.
            if new.filled().is_empty() {
                return Poll::Ready(Err(ErrorKind::ConnectionAborted.into()));
            }
            own.inbox.extend(new.filled());
            match tcp_frame::find(&mut own.inbox, own.request, own.stray) {
                Found::Reply(range) => (own.unread, own.stray) = (range, MOST_STRAY),
                Found::Incomplete => {}
                Found::Other if own.inbox.get(2..4) == Some(&[0, 0]) => {
                    return Poll::Ready(Err(ErrorKind::InvalidInput.into()));
                }
                Found::Other => return Poll::Ready(Err(ErrorKind::InvalidData.into())),
            }
        }
        let end = own.unread.end.min(own.unread.start + buffer.remaining());
        buffer.put_slice(&own.inbox[own.unread.start..end]);
        own.unread.start = end;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Task<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        // A request to read has four bytes after its head. Anything shorter is the rest of one.
        if let Some((head, [_, _, _, _])) = bytes.split_first_chunk() {
            self.request = *head;
            self.inbox.clear();
            self.unread = 0..0;
        }
        Pin::new(&mut self.stream).poll_write(task, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(task)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, task: &mut Task<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(task)
    }
}
