//! Outgoing connections.
//!
//! A dial races all the addresses that may lead to its peer, and takes the first at which the right key answers.
//! For a member whose address is a name, those are what DNS says, what its last address record says, and what
//! other members answer meanwhile. None of them waits for another, so a wrong or missing one delays nothing.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::Connection;
use rota_core::{Address, LinkId, PublicKey};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Shared;
use crate::allowance::Allowance;
use crate::routes::Routes;
use crate::{lock, tls};

const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a failed dial keeps its route, so that frames to a dead peer do not each start another. Within a
/// dial, it is the pause before a question, a lookup or a handshake that has failed is repeated.
const REDIAL_PAUSE: Duration = Duration::from_millis(250);
/// The head start of a name's addresses in the node's own family, as in Happy Eyeballs (RFC 8305).
const OTHER_FAMILY_DELAY: Duration = Duration::from_millis(250);
/// A dial that succeeds sooner than this asks nobody for a record.
const ASK_AFTER: Duration = Duration::from_millis(25);
/// The most addresses that one dial takes from records. It bounds what a member that keeps signing new ones can
/// have its callers send to third parties.
const MAX_RECORDED: usize = 3;
/// For how many seconds a client goes on dialling a member that has gone, with no frame to send it.
const PURSUIT_SECONDS: usize = 60;

/// The handshakes of one dial.
struct Race {
    shared: Arc<Shared>,
    /// Every address that may lead to the peer.
    candidates: Vec<SocketAddr>,
    /// The addresses that need no new handshake: one is under way, or the peer is known not to be there.
    taken: HashSet<SocketAddr>,
    handshakes: JoinSet<(SocketAddr, io::Result<Connection>)>,
}

impl Race {
    /// Adds a candidate, and returns whether it is a new one.
    fn enter(&mut self, peer: SocketAddr, delay: Duration) -> bool {
        let peer = canonical(peer);
        let is_new = !self.candidates.contains(&peer);
        if is_new {
            self.candidates.push(peer);
            self.start(peer, delay);
        }
        is_new
    }

    fn enter_resolved(&mut self, peers: &[SocketAddr]) {
        let has_own_family = peers.iter().any(|&peer| self.shared.port.reaches(peer));
        for &peer in peers {
            let waits = has_own_family && !self.shared.port.reaches(peer);
            self.enter(peer, if waits { OTHER_FAMILY_DELAY } else { Duration::ZERO });
        }
    }

    fn repeat_failed(&mut self) {
        self.candidates.clone().into_iter().for_each(|peer| self.start(peer, Duration::ZERO));
    }

    fn start(&mut self, peer: SocketAddr, delay: Duration) {
        if self.taken.insert(peer) {
            let shared = self.shared.clone();
            self.handshakes.spawn(async move {
                if !delay.is_zero() {
                    sleep(delay).await;
                }
                (peer, shared.shake_hands(peer).await)
            });
        }
    }
}

/// A socket for both families shows an IPv4 peer as an IPv6 one.
fn canonical(mut peer: SocketAddr) -> SocketAddr {
    peer.set_ip(peer.ip().to_canonical());
    peer
}

async fn resolve(address: &Address, delay: Duration) -> io::Result<Vec<SocketAddr>> {
    if !delay.is_zero() {
        sleep(delay).await;
    }
    Ok(tokio::net::lookup_host(address.as_str()).await?.collect())
}

impl Shared {
    /// Starts to connect in the background. Frames queue on the returned link meanwhile.
    pub(super) fn dial(
        self: &Arc<Self>,
        routes: &mut Routes,
        key: Option<PublicKey>,
        address: &Address,
    ) -> Option<LinkId> {
        let (link, queues) =
            routes.add(key, key.is_none().then(|| address.clone()), Allowance::dialled(key))?;
        let (shared, address) = (self.clone(), address.clone());
        tokio::spawn(async move {
            match timeout(DIAL_TIMEOUT, shared.connect(key, &address, None)).await {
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

    /// Looks elsewhere for the member at the end of the `silent` link, which leads to `remote`. Frames keep to
    /// that link until another has connected, since the member may only be slow.
    pub(super) fn dial_elsewhere(
        self: &Arc<Self>,
        silent: LinkId,
        remote: SocketAddr,
        key: PublicKey,
        address: &Address,
    ) {
        let (shared, address) = (self.clone(), address.clone());
        tokio::spawn(async move {
            let found = timeout(DIAL_TIMEOUT, shared.connect(Some(key), &address, Some(remote)));
            let found = found.await;
            if let Some(link) = shared.routes().connected(silent) {
                link.is_in_doubt = false;
            }
            let (connection, _) = found.ok()?.ok()?;
            let (link, queues) =
                shared.routes().add(Some(key), None, Allowance::dialled(Some(key)))?;
            shared.serve(link, connection, key, queues).await;
            Some(())
        });
    }

    /// Dials a member that has gone until it is back. Otherwise an idle client would lose one link to each
    /// restart of a rolling upgrade, and be left with nobody to ask where they all went.
    pub(super) fn pursue(self: &Arc<Self>, key: PublicKey, address: Address) {
        let shared = self.clone();
        tokio::spawn(async move {
            for _ in 0..PURSUIT_SECONDS {
                {
                    let mut routes = shared.routes();
                    if routes.is_closed() || routes.connected_to(key).is_some() {
                        return;
                    }
                    if routes.to_key(key).is_none() {
                        shared.dial(&mut routes, Some(key), &address);
                    }
                }
                sleep(Duration::from_secs(1)).await;
            }
        });
    }

    /// Finds an address, other than `shunned`, that proves the `expected` key. The search for a member with a
    /// name goes on until the caller gives up. Any other ends when all that the address resolves to has failed.
    async fn connect(
        self: &Arc<Self>,
        expected: Option<PublicKey>,
        address: &Address,
        shunned: Option<SocketAddr>,
    ) -> io::Result<(Connection, PublicKey)> {
        let movable = expected.filter(|_| address.is_name());
        let mut race = Race {
            shared: self.clone(),
            candidates: Vec::new(),
            taken: shunned.map(canonical).into_iter().collect(),
            handshakes: JoinSet::new(),
        };
        let (mut lookup, mut is_resolved) = (Box::pin(resolve(address, Duration::ZERO)), false);
        let (mut book_changes, mut recorded) = (self.book_changes.subscribe(), 0);
        let (mut next_round, mut last_asked) = (Instant::now() + ASK_AFTER, None);
        let mut failure = io::Error::other("the name has no address");
        while movable.is_some() || !is_resolved || !race.handshakes.is_empty() {
            let ip = movable.and_then(|key| Some(lock(&self.book).get(key)?.body.ip));
            if let Some(ip) = ip.filter(|_| recorded < MAX_RECORDED) {
                recorded += usize::from(race.enter((ip, address.port()).into(), Duration::ZERO));
            }
            tokio::select! {
                peers = &mut lookup, if !is_resolved => match peers {
                    Ok(peers) => {
                        is_resolved = true;
                        race.enter_resolved(&peers);
                    }
                    Err(error) if movable.is_none() => return Err(error),
                    Err(_) => lookup = Box::pin(resolve(address, REDIAL_PAUSE)),
                },
                Some(ended) = race.handshakes.join_next() => match ended? {
                    (_, Ok(connection)) => match tls::peer_key(&connection) {
                        Some(key) if expected.is_none_or(|expected| expected == key) => {
                            return Ok((connection, key));
                        }
                        _ => failure = io::Error::other("another key answers at this address"),
                    },
                    (peer, Err(error)) => {
                        race.taken.remove(&peer);
                        failure = error;
                    }
                },
                _ = book_changes.changed(), if movable.is_some() => {}
                () = sleep_until(next_round), if movable.is_some() => {
                    next_round = Instant::now() + REDIAL_PAUSE;
                    last_asked = movable.and_then(|key| self.ask_for_record(key, last_asked));
                    race.repeat_failed();
                }
            }
        }
        Err(failure)
    }

    async fn shake_hands(&self, peer: SocketAddr) -> io::Result<Connection> {
        let port = if self.port.reaches(peer) { &self.port } else { self.other_port()? };
        let connecting = port.endpoint.connect_with(self.settings.dialling.to(peer), peer, "rota");
        Ok(connecting.map_err(io::Error::other)?.await?)
    }
}
