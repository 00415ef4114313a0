//! The membership service by itself, for a program that keeps data of its own on the cluster's members.
//!
//! Everyone who holds the [`Config`] of one epoch agrees on the members, and on the group for each
//! name. A lease bounds how long a client goes on using a Config, so that it never believes a group
//! that ended long ago and may since have been taken over.
//!
//! ```no_run
//! # async fn ask(_: &[rota_client::Member]) -> String { String::new() }
//! # async fn example(client: rota_client::Client) -> Result<String, rota_client::Error> {
//! use rota_client::membership::Lease;
//!
//! let membership = client.membership();
//! loop {
//!     let location = membership.locate("session/17").await?;
//!     let reply = ask(&location.members).await;
//!     // The check comes after the reply, since the process may have slept in between.
//!     if let Lease::Held { .. } = membership.check_lease(location.epoch).await? {
//!         return Ok(reply);
//!     }
//! }
//! # }
//! ```

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, stream};
use rota_core::{Digest, Time};
use rota_node::{Answer, Call, MembershipCall, key_of_name};

use crate::{Client, Epoch, Error, Member, PublicKey};

/// What a call counts for among the bytes in flight. These calls carry nothing, and mostly wait.
const CALL_BYTES: usize = 256;
/// With a shorter timeout a watch would spin.
const MIN_WATCH_TIMEOUT: Duration = Duration::from_secs(1);

/// The cluster's membership, as one client follows it. Any role may use it.
///
/// From its first call here the client asks a member for a later Config at least once a second, and
/// answers further calls from what it holds. Faulty members can keep an epoch from the client for one
/// lease at most.
#[derive(Clone, Debug)]
pub struct Membership {
    client: Client,
}

/// The membership during one epoch. The committee's signature on it has been verified. Clones share
/// their memory.
#[derive(Clone)]
pub struct Config(Arc<rota_core::Config>);

/// The group for a name, and how long it may be relied on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Location {
    /// The epoch whose Config gives this group.
    pub epoch: Epoch,
    /// As [`Config::group_for`] gives them.
    pub members: Vec<Member>,
    /// What was left of the client's lease when the call returned.
    pub lease_left: Duration,
}

/// Whether a client may act on an epoch's Config.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Lease {
    /// The epoch's Config is the latest that the client holds, and the lease is running. A later Config
    /// may be on its way.
    Held {
        /// Until the lease runs out, unless it is renewed. A later epoch may begin sooner.
        left: Duration,
    },
    /// The lease is running, but the client holds a later Config. Look the group up again.
    Superseded {
        /// The epoch of that Config.
        by: Epoch,
    },
    /// The lease has run out, so no Config is safe to act on. The client goes on trying to renew it.
    Expired,
}

impl Client {
    /// The membership service by itself: Configs, the group for any name, and leases.
    pub fn membership(&self) -> Membership {
        Membership { client: self.clone() }
    }
}

impl Membership {
    /// The latest Config that the client holds. The call waits for a lease.
    ///
    /// The client holds the whole of each Config from now on, which [`Membership::locate`] does not need.
    pub async fn config(&self) -> Result<Config, Error> {
        self.call(MembershipCall::Whole).await.map(|(config, _)| Config(config))
    }

    /// The present Config, and then each later one, always under a lease.
    ///
    /// Epochs only rise. Nothing is queued: a reader that is slow or has been cut off gets the latest
    /// Config next, and never sees those in between. Each Config is complete, so none is needed to
    /// understand the next.
    ///
    /// The stream yields [`Error::Unavailable`] whenever the client's timeout passes without a lease,
    /// and goes on after that. It ends after any other error.
    pub fn watch(&self) -> impl Stream<Item = Result<Config, Error>> + Send + Unpin + use<> {
        let client = self.client.with_timeout(self.client.timeout.max(MIN_WATCH_TIMEOUT));
        let start = Some((Self { client }, rota_core::Epoch::GENESIS));
        Box::pin(stream::unfold(start, |state| async {
            let (membership, last) = state?;
            let next = membership.config_after(last).await;
            let last = match &next {
                Ok(config) => Some(config.0.epoch()),
                Err(Error::Unavailable { .. }) => Some(last),
                Err(_) => None,
            };
            Some((next, last.map(|last| (membership, last))))
        }))
    }

    async fn config_after(&self, epoch: rota_core::Epoch) -> Result<Config, Error> {
        loop {
            let (config, _) = self.call(MembershipCall::After(epoch)).await?;
            if config.epoch() > epoch {
                return Ok(Config(config));
            }
        }
    }

    /// The group for `name`, which may be any bytes. The call waits for a lease, and fetches only the
    /// part of the Config that it needs.
    pub async fn locate(&self, name: impl AsRef<[u8]>) -> Result<Location, Error> {
        let key = key_of_name(name.as_ref());
        loop {
            let (config, lease_end) = self.call(MembershipCall::Locate(key)).await?;
            // The lease may have run out while this task waited for its turn.
            if let Some(lease_left) = time_until(lease_end) {
                let (epoch, members) = (Epoch::of(config.epoch()), group(&config, key));
                return Ok(Location { epoch, members, lease_left });
            }
        }
    }

    /// Whether `epoch` is still under lease. Call this after a reply has come from that epoch's
    /// members, and before believing it.
    ///
    /// A lease that has run out is reported at once. The call waits only for a new client's first
    /// lease, and to catch up with an epoch that the client has not heard of. If the cluster has not
    /// reached that epoch either, the call ends with [`Error::InvalidInput`].
    pub async fn check_lease(&self, epoch: Epoch) -> Result<Lease, Error> {
        let call = MembershipCall::CheckLease(rota_core::Epoch(epoch.get()));
        let (config, lease_end) = self.call(call).await?;
        let latest = Epoch::of(config.epoch());
        match time_until(lease_end) {
            _ if epoch > latest => Err(Error::invalid(format!(
                "epoch {epoch} has not begun; the cluster is in epoch {latest}"
            ))),
            None => Ok(Lease::Expired),
            Some(_) if epoch < latest => Ok(Lease::Superseded { by: latest }),
            Some(left) => Ok(Lease::Held { left }),
        }
    }

    async fn call(&self, call: MembershipCall) -> Result<(Arc<rota_core::Config>, Time), Error> {
        match self.client.call_weighing(Call::Membership(call), CALL_BYTES).await? {
            Answer::Membership { config, lease_end } => Ok((config, lease_end)),
            _ => unreachable!("a membership call has a Config"),
        }
    }
}

impl Config {
    /// For `rota-agent`, whose node has verified the whole Config.
    #[doc(hidden)]
    pub fn verified_by_node(config: Arc<rota_core::Config>) -> Self {
        Self(config)
    }

    /// The epoch that this Config is of.
    pub fn epoch(&self) -> Epoch {
        Epoch::of(self.0.epoch())
    }

    /// All members, active or not, in ring order.
    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.0.members().map(|member| describe(&self.0, member))
    }

    /// The member that has this key.
    pub fn member(&self, key: PublicKey) -> Option<Member> {
        self.0.member(key.0).map(|member| describe(&self.0, member))
    }

    /// The group for `name`: the first 3f+1 active members at or after the name's hash on the ring.
    /// The first of them comes first, and the others follow by key. Inactive members fill any places
    /// that are left.
    pub fn group_for(&self, name: impl AsRef<[u8]>) -> Vec<Member> {
        group(&self.0, key_of_name(name.as_ref()))
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (epoch, members) = (self.epoch(), self.0.size());
        f.debug_struct("Config").field("epoch", &epoch).field("members", &members).finish()
    }
}

/// \[S16\] By the clock that leases are timed on, which runs during suspend.
fn time_until(end: Time) -> Option<Duration> {
    Some(end - rota_net::now()).filter(|left| !left.is_zero())
}

fn group(config: &rota_core::Config, key: Digest) -> Vec<Member> {
    let ids = config.group_for(key).map(|group| group.members).unwrap_or_default();
    ids.iter().filter_map(|id| config.member(id.key)).map(|it| describe(config, it)).collect()
}

fn describe(config: &rota_core::Config, member: &rota_core::Member) -> Member {
    Member {
        key: PublicKey(member.key()),
        address: member.contact.address.to_string(),
        active: member.active,
        committee: config.header().committee.contains(&member.contact),
        domain: config.body().ring.domain_at(member.position).map(ToString::to_string),
        suspended: config.header().is_suspended(member.key()),
    }
}
