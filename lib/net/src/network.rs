//! Connection management: accepts connections, dials them on demand, and routes each frame to the
//! one that leads to its recipient.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, EndpointConfig, ServerConfig};
use rota_core::{
    Address, ClusterVersion, Config, Hello, LinkId, Ping, PublicKey, Recipient, SecretKey, Token,
};
use socket2::{Domain, Socket, Type};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::accounts::Accounts;
use crate::allowance::Allowance;
use crate::greeting::Protocol;
use crate::inbox::{Inbox, Queue, Receiver};
use crate::lanes::{Lane, Lanes};
use crate::link::{self, Link, Queues, Sender};
use crate::pings::Echoes;
use crate::port::Port;
use crate::settings::{self, Settings};
use crate::{lock, tls};

const MAX_CONNECTIONS: usize = 16_384;
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a failed dial keeps its route, so that frames to a dead peer do not each start another.
const REDIAL_PAUSE: Duration = Duration::from_millis(250);
/// The head start of a name's addresses in the node's own family, as in Happy Eyeballs (RFC 8305).
const OTHER_FAMILY_DELAY: Duration = Duration::from_millis(250);

/// A process's connections, and the handle for sending on them. It needs a tokio runtime, and
/// dropping it closes every connection.
pub struct Network(Arc<Shared>);

/// What a [`Network`] shares with its tasks.
struct Shared {
    port: Port,
    /// A socket that is bound to one address cannot reach the other family. This one is opened when a
    /// peer is first found there. It accepts no connections.
    other_port: OnceLock<Port>,
    config: EndpointConfig,
    settings: Settings,
    echoes: Arc<Echoes>,
    hello: Hello,
    inbox: Arc<Lanes<Arc<Queue>>>,
    accounts: Arc<Mutex<Accounts>>,
    routes: Mutex<Routes>,
}

/// The routing table: every link, connected or being dialled.
#[derive(Default)]
struct Routes {
    next_link: u64,
    links: HashMap<LinkId, Route>,
    /// Each key's newest link, since a peer that connects again has usually restarted.
    by_key: HashMap<PublicKey, LinkId>,
    /// The links that were dialled by address alone.
    by_seed: HashMap<Address, LinkId>,
}

struct Route {
    sender: Sender,
    /// `None` while a seed is being dialled.
    key: Option<PublicKey>,
    seed: Option<Address>,
    /// Where the peer was when it connected.
    remote: Option<SocketAddr>,
}

impl Network {
    /// Accepts connections on `socket`, and dials from it.
    pub fn listen(socket: UdpSocket, key: &SecretKey, hello: &Hello) -> io::Result<(Self, Inbox)> {
        let (network, inbox) = Self::new(socket, key, hello, true)?;
        tokio::spawn(network.0.clone().accept());
        Ok((network, inbox))
    }

    /// A network that only dials, for a client.
    pub fn outbound(key: &SecretKey, hello: &Hello) -> io::Result<(Self, Inbox)> {
        Self::new(Self::bind_any(0)?, key, hello, false)
    }

    /// Binds a port on every interface, for IPv4 and, where there is any, IPv6.
    pub fn bind_any(port: u16) -> io::Result<UdpSocket> {
        let both = || {
            let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
            socket.set_only_v6(false)?;
            socket.bind(&SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)).into())?;
            io::Result::Ok(socket.into())
        };
        match both() {
            Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
                UdpSocket::bind((Ipv4Addr::UNSPECIFIED, port))
            }
            bound => bound,
        }
    }

    fn new(
        socket: UdpSocket,
        key: &SecretKey,
        hello: &Hello,
        listens: bool,
    ) -> io::Result<(Self, Inbox)> {
        let (settings, config) = (Settings::new(key)?, settings::endpoint(key)?);
        let server = listens.then(|| ServerConfig::clone(&settings.accepting.plain));
        let echoes = Arc::<Echoes>::default();
        let port = Port::new(socket, config.clone(), server, listens.then(|| echoes.clone()))?;

        let queues = Lanes::each(Queue::new);
        let inbox =
            Inbox { urgent: Receiver(queues.urgent.clone()), bulk: Receiver(queues.bulk.clone()) };
        let shared = Shared {
            port,
            other_port: OnceLock::new(),
            config,
            settings,
            echoes,
            hello: hello.clone(),
            inbox: Arc::new(queues),
            accounts: Arc::new(Mutex::new(Accounts::new())),
            routes: Mutex::default(),
        };
        Ok((Self(Arc::new(shared)), inbox))
    }

    /// Sets the Config by which incoming connections get their quotas. A caller that it does not
    /// know is a stranger, and gets next to no memory.
    pub fn follow(&self, config: Option<&Arc<Config>>) {
        let mut accounts = lock(&self.0.accounts);
        if accounts.epoch() != config.map(|config| config.epoch()) {
            accounts.follow(config.cloned());
        }
    }

    /// Queues `frame` for each recipient, in the urgent lane or the bulk one, and dials if the
    /// recipient comes with an address. It never waits: a frame that finds no route or no room is
    /// lost.
    pub fn send(&self, recipients: &[Recipient], is_urgent: bool, frame: &Bytes) {
        self.send_if_supported(ClusterVersion::V1, recipients, is_urgent, frame);
    }

    /// As [`Network::send`], but the frame is lost for any recipient whose binary does not support
    /// `version`.
    pub fn send_if_supported(
        &self,
        version: ClusterVersion,
        recipients: &[Recipient],
        is_urgent: bool,
        frame: &Bytes,
    ) {
        let lane = if is_urgent { Lane::Urgent } else { Lane::Bulk };
        let mut routes = self.0.routes();
        for recipient in recipients {
            let link = match recipient {
                Recipient::Link(link) => Some(*link),
                Recipient::Member(key) => routes.by_key.get(key).copied(),
                Recipient::Node(key, address) => (routes.by_key.get(key).copied())
                    .or_else(|| self.dial(&mut routes, Some(*key), address)),
                Recipient::Seed(address) => (routes.by_seed.get(address).copied())
                    .or_else(|| self.dial(&mut routes, None, address)),
            };
            if let Some(route) = link.and_then(|link| routes.links.get(&link)) {
                route.sender.send(version, lane, frame);
                // A frame to a link is a reply, which counts against whoever asked for it.
                if let Recipient::Link(_) = recipient {
                    let party = route.sender.allowance.account().party;
                    self.0.inbox.get(lane).charge(party, frame.len());
                }
            }
        }
    }

    /// Sends pings. No host name is resolved for them: a ping to a name goes where a connection to
    /// its key leads, or is lost.
    pub fn ping(&self, pings: impl IntoIterator<Item = Ping>) {
        let connected = |key| {
            let routes = self.0.routes();
            routes.links.get(routes.by_key.get(&key)?)?.remote
        };
        let pings = pings.into_iter().filter_map(|Ping { key, address, token }| {
            Some((address.as_str().parse().ok().or_else(|| connected(key))?, token))
        });
        let (own, other): (Vec<_>, Vec<_>) = pings.partition(|&(to, _)| self.0.port.reaches(to));
        self.0.port.socket.ping(own.into_iter());
        if !other.is_empty()
            && let Ok(port) = self.0.other_port()
        {
            port.socket.ping(other.into_iter());
        }
    }

    /// Waits until any pings have been echoed, and returns their tokens.
    pub async fn echoes(&self) -> Vec<Token> {
        self.0.echoes.take().await
    }

    /// Starts to connect in the background. Frames queue on the returned link meanwhile.
    fn dial(
        &self,
        routes: &mut Routes,
        key: Option<PublicKey>,
        address: &Address,
    ) -> Option<LinkId> {
        let (link, queues) =
            routes.add(key, key.is_none().then(|| address.clone()), Allowance::dialled(key))?;
        let (shared, address) = (self.0.clone(), address.clone());
        tokio::spawn(async move {
            match timeout(DIAL_TIMEOUT, shared.connect(key, &address)).await {
                Ok(Ok((connection, key))) => shared.serve(link, connection, key, queues).await,
                failed => {
                    let cause = failed.unwrap_or_else(|elapsed| Err(elapsed.into())).err();
                    tracing::debug!(%address, ?cause, "could not connect");
                    drop(queues);
                    sleep(REDIAL_PAUSE).await;
                    shared.routes().remove(link);
                }
            }
        });
        Some(link)
    }

    /// Gives queued frames `grace` to arrive, and tells the peers that we are gone.
    pub async fn close(self, grace: Duration) {
        self.0.routes().links.clear();
        // Each connected link holds the inbox until it has ended.
        let drained = async {
            while Arc::strong_count(&self.0.inbox) > 1 {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = timeout(grace, drained).await;
        self.0.close();
        // The endpoint's task sends the goodbyes.
        tokio::task::yield_now().await;
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Shared {
    fn routes(&self) -> MutexGuard<'_, Routes> {
        lock(&self.routes)
    }

    fn other_port(&self) -> io::Result<&Port> {
        if let Some(port) = self.other_port.get() {
            return Ok(port);
        }
        let socket = self.port.bind_other_family()?;
        let port = Port::new(socket, self.config.clone(), None, Some(self.echoes.clone()))?;
        Ok(self.other_port.get_or_init(|| port))
    }

    fn close(&self) {
        for port in [&self.port].into_iter().chain(self.other_port.get()) {
            port.endpoint.close(0u32.into(), b"");
        }
    }

    /// Accepts connections until the endpoint closes.
    async fn accept(self: Arc<Self>) {
        while let Some(incoming) = self.port.endpoint.accept().await {
            if self.port.endpoint.open_connections() >= MAX_CONNECTIONS {
                incoming.refuse();
                continue;
            }
            // Packets from forged addresses must not push real callers out of the lobby, so a QUIC
            // Retry has the caller prove its address first.
            if lock(&self.accounts).is_lobby_crowded() && incoming.may_retry() {
                let _ = incoming.retry();
                continue;
            }
            let (shared, allowance) = (self.clone(), Allowance::accepted(&self.accounts));
            tokio::spawn(async move {
                let settings = shared.settings.accepting.to(incoming.remote_address());
                let connection = tokio::select! {
                    connection = incoming.accept_with(settings).ok()? => connection.ok()?,
                    () = allowance.evicted() => return None,
                };
                let key = tls::peer_key(&connection)?;
                let (link, queues) = shared.routes().add(Some(key), None, allowance)?;
                shared.serve(link, connection, key, queues).await;
                Some(())
            });
        }
    }

    /// Resolves the name afresh, tries all of its addresses, and takes the first that proves the
    /// `expected` key.
    async fn connect(
        self: &Arc<Self>,
        expected: Option<PublicKey>,
        address: &Address,
    ) -> io::Result<(Connection, PublicKey)> {
        let mut attempts = JoinSet::new();
        let peers: Vec<_> = tokio::net::lookup_host(address.as_str()).await?.collect();
        let has_own_family = peers.iter().any(|&peer| self.port.reaches(peer));
        for peer in peers {
            let shared = self.clone();
            attempts.spawn(async move {
                let is_own_family = shared.port.reaches(peer);
                if !is_own_family && has_own_family {
                    sleep(OTHER_FAMILY_DELAY).await;
                }
                let port = if is_own_family { &shared.port } else { shared.other_port()? };
                let settings = shared.settings.dialling.to(peer);
                let connecting = port.endpoint.connect_with(settings, peer, "rota");
                io::Result::Ok(connecting.map_err(io::Error::other)?.await?)
            });
        }
        let mut failure = io::Error::other("the name has no address");
        while let Some(attempt) = attempts.join_next().await {
            match attempt?.map(|connection| (tls::peer_key(&connection), connection)) {
                Ok((Some(key), connection)) if expected.is_none_or(|expected| expected == key) => {
                    return Ok((connection, key));
                }
                Ok(_) => failure = io::Error::other("another key answers at this address"),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Runs an established connection to its end, and then removes its route.
    async fn serve(&self, id: LinkId, connection: Connection, key: PublicKey, queues: Queues) {
        self.routes().connected(id, key, connection.remote_address());
        if let Some(protocol) = Protocol::of(&connection) {
            let (cluster, inbox) = (self.hello.cluster, self.inbox.clone());
            let hello = protocol.greet(&self.hello);
            Link { id, connection, protocol, key, cluster, hello, inbox }.run(queues).await;
        }
        self.routes().remove(id);
    }
}

impl Routes {
    fn add(
        &mut self,
        key: Option<PublicKey>,
        seed: Option<Address>,
        allowance: Arc<Allowance>,
    ) -> Option<(LinkId, Queues)> {
        if self.links.len() >= MAX_CONNECTIONS {
            return None;
        }
        self.next_link += 1;
        let (link, (sender, queues)) = (LinkId(self.next_link), link::queues(allowance));
        self.by_key.extend(key.map(|key| (key, link)));
        self.by_seed.extend(seed.clone().map(|seed| (seed, link)));
        self.links.insert(link, Route { sender, key, seed, remote: None });
        Some((link, queues))
    }

    fn connected(&mut self, link: LinkId, key: PublicKey, remote: SocketAddr) {
        if let Some(route) = self.links.get_mut(&link) {
            (route.key, route.remote) = (Some(key), Some(remote));
            self.by_key.insert(key, link);
        }
    }

    fn remove(&mut self, link: LinkId) {
        let Some(route) = self.links.remove(&link) else { return };
        if let Some(key) = route.key.filter(|key| self.by_key.get(key) == Some(&link)) {
            self.by_key.remove(&key);
        }
        if let Some(seed) = route.seed {
            self.by_seed.remove(&seed);
        }
    }
}
