//! An open socket to Redis.

use std::io::{self, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use redis::io::tcp::socket2::{SockRef, TcpKeepalive};
use redis::{ConnectionLike, Parser, RedisError, RedisResult, Value};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

pub(crate) enum Link {
    Stock(Box<redis::Connection>),
    /// The `redis` crate takes no certificate verifier, so a self-signed server gets this instead.
    OwnTls(Box<OwnTls>),
}

pub(crate) struct OwnTls {
    stream: StreamOwned<ClientConnection, TcpStream>,
    parser: Parser,
}

impl Link {
    pub(super) fn own_tls(
        config: ClientConfig,
        (host, port): (ServerName<'static>, u16),
        keepalive: &TcpKeepalive,
        timeout: Duration,
    ) -> io::Result<Self> {
        let mut socket = Err(io::Error::other("the name has no address"));
        for address in (&*host.to_str(), port).to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let socket = socket?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        SockRef::from(&socket).set_tcp_keepalive(keepalive)?;
        let session = ClientConnection::new(Arc::new(config), host).map_err(io::Error::other)?;
        let stream = StreamOwned::new(session, socket);
        Ok(Self::OwnTls(Box::new(OwnTls { stream, parser: Parser::new() })))
    }

    pub(crate) fn set_read_timeout(&self, timeout: Option<Duration>) -> RedisResult<()> {
        match self {
            Self::Stock(stock) => stock.set_read_timeout(timeout),
            Self::OwnTls(own) => Ok(own.stream.sock.set_read_timeout(timeout)?),
        }
    }

    /// The next value that the server sends, asked for or not.
    pub(crate) fn recv_response(&mut self) -> RedisResult<Value> {
        match self {
            Self::Stock(stock) => stock.recv_response(),
            Self::OwnTls(own) => own.parser.parse_value(&mut own.stream),
        }
    }

    fn reply(&mut self) -> RedisResult<Value> {
        loop {
            match self.recv_response()? {
                Value::Push { .. } => {}
                reply => return Ok(reply),
            }
        }
    }
}

impl OwnTls {
    fn send(&mut self, commands: &[u8]) -> io::Result<()> {
        self.stream.write_all(commands)?;
        self.stream.flush()
    }
}

/// After a call has failed, replies may be out of step: drop the link.
impl ConnectionLike for Link {
    fn req_packed_command(&mut self, command: &[u8]) -> RedisResult<Value> {
        match self {
            Self::Stock(stock) => return stock.req_packed_command(command),
            Self::OwnTls(own) => own.send(command)?,
        }
        self.reply()
    }

    fn req_packed_commands(
        &mut self,
        commands: &[u8],
        offset: usize,
        count: usize,
    ) -> RedisResult<Vec<Value>> {
        match self {
            Self::Stock(stock) => return stock.req_packed_commands(commands, offset, count),
            Self::OwnTls(own) => own.send(commands)?,
        }
        let mut replies =
            (0..offset + count).map(|_| self.reply()).collect::<Result<Vec<_>, _>>()?;
        // Those to MULTI and to the commands that it queues.
        let refusal = replies.drain(..offset).find_map(|reply| match reply {
            Value::ServerError(error) => Some(RedisError::from(error)),
            _ => None,
        });
        refusal.map_or(Ok(replies), Err)
    }

    /// Only [`Connection`](crate::Connection) is ever asked this, and the two below.
    fn get_db(&self) -> i64 {
        0
    }

    fn check_connection(&mut self) -> bool {
        redis::cmd("PING").exec(self).is_ok()
    }

    fn is_open(&self) -> bool {
        true
    }
}
