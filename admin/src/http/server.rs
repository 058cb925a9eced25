//! Listeners and connections, bounded in number and in time.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use nix::sys::socket::{setsockopt, sockopt};
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Peer, exchange};
use crate::lock;
use crate::node::Node;
use crate::watched::Watched;

const MAX_CONNECTIONS: usize = 512;
const MAX_HEAD_BYTES: usize = 32 << 10;
/// For a request's head, and so also for silence between requests.
const HEAD_TIME: Duration = Duration::from_secs(15);
/// A person may be typing a card's PIN.
const HANDSHAKE_TIME: Duration = Duration::from_secs(60);
/// The kernel drops a client that has taken no data for this long.
const STALL_MILLISECONDS: u32 = 30_000;

/// Which listener a connection came through.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Door {
    Dashboard,
    Cards,
}

#[derive(Clone)]
pub(crate) struct Server {
    node: Arc<Node>,
    connections: Arc<Mutex<Connections>>,
    /// Each connection holds a receiver.
    stopping: watch::Sender<bool>,
}

#[derive(Default)]
struct Connections {
    last_id: u64,
    open: BTreeMap<u64, Open>,
}

struct Open {
    task: AbortHandle,
    /// Someone who is signed in has used it.
    trusted: bool,
}

impl Connections {
    /// When full, drops the oldest stranger, so that idle sockets lock nobody out.
    fn make_room(&mut self) -> bool {
        if self.open.len() < MAX_CONNECTIONS {
            return true;
        }
        let stranger = self.open.iter().find(|(_, open)| !open.trusted).map(|(id, _)| *id);
        stranger.and_then(|id| self.open.remove(&id)).map(|open| open.task.abort()).is_some()
    }
}

/// A connection's entry among the open ones.
pub(super) struct Seat {
    id: u64,
    connections: Arc<Mutex<Connections>>,
}

impl Seat {
    pub(super) fn trust(&self) {
        if let Some(open) = lock(&self.connections).open.get_mut(&self.id) {
            open.trusted = true;
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        lock(&self.connections).open.remove(&self.id);
    }
}

impl Server {
    pub(crate) fn new(node: Arc<Node>) -> Self {
        Self { node, connections: Arc::default(), stopping: watch::Sender::new(false) }
    }

    pub(crate) fn listen(
        &self,
        listener: std::net::TcpListener,
        door: Door,
        tls: Option<Watched<ServerConfig>>,
    ) -> std::io::Result<()> {
        listener.set_nonblocking(true)?;
        let (listener, server) = (TcpListener::from_std(listener)?, self.clone());
        tokio::spawn(async move {
            while !*server.stopping.borrow() {
                match listener.accept().await {
                    Ok((stream, from)) => {
                        let tls = tls.as_ref().map(Watched::last_good);
                        server.admit(stream, from.ip().to_canonical(), door, tls);
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept a connection");
                        sleep(Duration::from_millis(500)).await;
                    }
                }
                // Lets a dropped connection close its socket before the next one is taken.
                tokio::task::yield_now().await;
            }
        });
        Ok(())
    }

    /// Waits until the requests under way are answered.
    pub(crate) async fn drain(&self) {
        self.stopping.send_replace(true);
        self.stopping.closed().await;
    }

    fn admit(
        &self,
        stream: TcpStream,
        address: IpAddr,
        door: Door,
        tls: Option<Arc<ServerConfig>>,
    ) {
        let mut connections = lock(&self.connections);
        if !connections.make_room() {
            return;
        }
        let _ = stream.set_nodelay(true);
        let _ = setsockopt(&stream, sockopt::TcpUserTimeout, &STALL_MILLISECONDS);
        connections.last_id += 1;
        let (id, server) = (connections.last_id, self.clone());
        let seat = Seat { id, connections: Arc::clone(&self.connections) };
        let task = tokio::spawn(async move {
            let mut peer = Peer { address, door, certificates: Vec::new() };
            let Some(tls) = tls else { return server.converse(stream, peer, seat).await };
            let handshake = Box::pin(TlsAcceptor::from(tls).accept(stream));
            if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIME, handshake).await {
                peer.certificates = stream.get_ref().1.peer_certificates().unwrap_or(&[]).to_vec();
                Box::pin(server.converse(stream, peer, seat)).await;
            }
        });
        connections.open.insert(id, Open { task: task.abort_handle(), trusted: false });
    }

    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin, peer: Peer, seat: Seat) {
        let (peer, seat) = (Arc::new(peer), &seat);
        // Each sign-in with a card proves the key anew, in a handshake of its own.
        let keep_alive = peer.door == Door::Dashboard;
        let service = service_fn(|request| {
            let answer = exchange::answer(&self.node, Arc::clone(&peer), seat, request);
            async move { Ok::<_, Infallible>(answer.await) }
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(MAX_HEAD_BYTES)
            .keep_alive(keep_alive)
            .serve_connection(TokioIo::new(stream), service);
        let (mut connection, mut stopping) =
            (std::pin::pin!(connection), self.stopping.subscribe());
        tokio::select! {
            _ = connection.as_mut() => return,
            _ = stopping.changed() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }
}
