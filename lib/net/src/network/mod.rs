//! Connection management: accepts connections, dials them on demand, and routes each frame to the
//! one that leads to its recipient. `dialling` finds a peer, and `discovery` tells it where a member has moved.

mod dialling;
mod discovery;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use quinn::{Connection, EndpointConfig, ServerConfig};
use rota_core::{
    ClusterVersion, Config, Hello, LinkId, Ping, PublicKey, Recipient, SecretKey, Token,
};
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

pub use self::discovery::Spread;
use crate::accounts::Accounts;
use crate::allowance::Allowance;
use crate::greeting::Protocol;
use crate::inbox::{Inbox, Queue, Receiver};
use crate::lanes::{Lane, Lanes};
use crate::link::{Ending, GOODBYE, Link, Queues};
use crate::pings::Echoes;
use crate::port::Port;
use crate::rate_limit::PerSecond;
use crate::records::AddressBook;
use crate::routes::{MAX_CONNECTIONS, Routes};
use crate::settings::{self, Settings};
use crate::{lock, now, tls};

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
    key: SecretKey,
    /// Whether this is a node's network, and not a client's.
    listens: bool,
    book: Mutex<AddressBook>,
    /// Wakes the dials under way when the book has a new record.
    book_changes: watch::Sender<()>,
    /// How often each member has lately announced its address.
    announcements: Mutex<HashMap<PublicKey, PerSecond>>,
    departed: watch::Sender<BTreeSet<PublicKey>>,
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
            key: key.clone(),
            listens,
            book: Mutex::new(AddressBook::new(hello.cluster)),
            book_changes: watch::Sender::default(),
            announcements: Mutex::default(),
            departed: watch::Sender::default(),
        };
        Ok((Self(Arc::new(shared)), inbox))
    }

    /// Sets the Config by which incoming connections get their quotas. A caller that it does not
    /// know is a stranger, and gets next to no memory.
    pub fn follow(&self, config: Option<&Arc<Config>>) {
        let mut accounts = lock(&self.0.accounts);
        if accounts.epoch() != config.map(|config| config.epoch()) {
            accounts.follow(config.cloned());
            drop(accounts);
            let Some(config) = config else { return };
            lock(&self.0.book).retain(|key| config.lists(key));
            lock(&self.0.announcements).clear();
            self.0.departed.send_modify(|departed| departed.retain(|&key| config.lists(key)));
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
        let (mut routes, now) = (self.0.routes(), now());
        for recipient in recipients {
            let link = match recipient {
                Recipient::Link(link) => Some(*link),
                Recipient::Member(key) => routes.to_key(*key),
                Recipient::Node(key, address) => {
                    routes.to_key(*key).or_else(|| self.0.dial(&mut routes, Some(*key), address))
                }
                Recipient::Seed(address) => {
                    routes.to_seed(address).or_else(|| self.0.dial(&mut routes, None, address))
                }
            };
            if let Some(link) = link
                && let Some(route) = routes.get(link)
            {
                if let (Recipient::Node(key, address), Some(connected)) =
                    (recipient, &mut route.connected)
                    && connected.falls_into_doubt(address, now)
                {
                    self.0.dial_elsewhere(link, connected.remote, *key, address);
                }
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
        let connected = |key| Some(self.0.routes().connected_to(key)?.remote);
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

    /// Follows which of the Config's nodes have said goodbye, as they do when they stop, and have not connected
    /// since.
    pub fn departed(&self) -> watch::Receiver<BTreeSet<PublicKey>> {
        self.0.departed.subscribe()
    }

    /// Gives queued frames `grace` to arrive, and tells the peers that we are gone.
    pub async fn close(self, grace: Duration) {
        self.0.routes().close();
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
            port.endpoint.close(GOODBYE, b"");
        }
        self.routes().close();
    }

    /// Accepts connections until the endpoint closes.
    async fn accept(self: Arc<Self>) {
        while let Some(incoming) = self.port.endpoint.accept().await {
            let is_full = self.port.endpoint.open_connections() >= MAX_CONNECTIONS;
            if is_full || self.routes().is_closed() {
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

    /// Whether the Config that this network follows lists `key`.
    fn lists(&self, key: PublicKey) -> bool {
        lock(&self.accounts).lists(key)
    }

    /// Runs an established connection to its end, and then removes its route.
    async fn serve(
        self: &Arc<Self>,
        id: LinkId,
        connection: Connection,
        key: PublicKey,
        queues: Queues,
    ) {
        let Some(protocol) = Protocol::of(&connection) else {
            self.routes().remove(id);
            return;
        };
        let is_a_node = connection.side().is_client() || self.lists(key);
        self.routes().connect(id, key, connection.clone(), protocol, is_a_node);
        self.departed.send_if_modified(|departed| departed.remove(&key));

        let allowance = queues.allowance.clone();
        let datagrams = self.serve_datagrams(id, &connection, protocol, key, &allowance);
        let (cluster, inbox) = (self.hello.cluster, self.inbox.clone());
        let (hello, connection) = (protocol.greet(&self.hello), connection.clone());
        let link = Link { id, connection, protocol, key, cluster, hello, inbox };
        let ending = link.run(queues, datagrams).await;

        let is_listed = self.lists(key);
        let mut routes = self.routes();
        let name = routes.remove(id).and_then(|link| link.name);
        if ending == Ending::Closed || routes.connected_to(key).is_some() {
            return;
        }
        // A link that is only lost says nothing of its peer: this node may be the one that was cut off.
        if ending == Ending::Goodbye && is_listed {
            self.departed.send_if_modified(|departed| departed.insert(key));
        }
        // A node need not do this, since a member that comes back dials its neighbours.
        if let Some(name) = name.filter(|_| !self.listens) {
            self.pursue(key, name);
        }
    }
}
