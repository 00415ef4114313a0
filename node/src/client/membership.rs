//! Calls about the membership itself, for a program that places data of its own by the Config.
//!
//! The subscriber answers them from the Config and the lease that it holds, so most send nothing. They
//! are kept apart from the client's other calls, because such an answer does not show that a proxy
//! works, and a wait for the next epoch is no stall.

use std::sync::Arc;
use std::time::Duration;

use rota_core::trie::Gap;
use rota_core::{Config, Digest, Io, PublicKey, Time};
use rota_ms::{Message, Subscriber};

use crate::{Answer, Failure, MembershipCall};

/// How long [`MembershipCall::After`] waits for a new epoch. A call cannot be withdrawn, so this is
/// also how long a watch that has been dropped leaves one behind.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
const POLLS_PER_EPOCH: u32 = 4;
const MIN_POLL_PAUSE: Duration = Duration::from_millis(50);
const MAX_POLL_PAUSE: Duration = Duration::from_secs(1);

/// The key by which a program's own name is placed on the ring. Programs of different releases have
/// to agree on a name's group, so this never changes.
pub fn key_of_name(name: &[u8]) -> Digest {
    Digest::of_bytes("rota name", name)
}

struct Waiting {
    id: u64,
    call: MembershipCall,
    began: Time,
    deadline: Time,
}

/// The membership calls that one client has under way.
pub(super) struct MembershipCalls {
    me: PublicKey,
    /// Oldest first.
    waiting: Vec<Waiting>,
    /// When the first call was made. From then on the client polls for new epochs.
    following_since: Option<Time>,
    next_poll: Time,
}

impl MembershipCalls {
    pub fn new(me: PublicKey) -> Self {
        Self { me, waiting: Vec::new(), following_since: None, next_poll: Time::ZERO }
    }

    pub fn start(
        &mut self,
        id: u64,
        call: MembershipCall,
        deadline: Time,
        subscriber: &mut Subscriber,
        now: Time,
    ) {
        // A client that has been idle may hold a Config that is half a lease old, so the first call
        // has the lease renewed. So does an unknown epoch, which may have begun just now.
        let since = *self.following_since.get_or_insert(now);
        let is_unknown = matches!(call, MembershipCall::CheckLease(it) if it > subscriber.epoch());
        subscriber.was_latest_at(if is_unknown { now } else { since });
        if matches!(call, MembershipCall::Whole | MembershipCall::After(_)) {
            subscriber.want_all();
        }
        self.waiting.push(Waiting { id, call, began: now, deadline });
    }

    /// From when the oldest call counts as waiting for the cluster, and not just for a new epoch.
    pub fn stalled_from(&self) -> Option<Time> {
        self.waiting.first().map(|oldest| oldest.began + LONGEST_WAIT)
    }

    /// Returns the calls that have ended. The subscriber has to have advanced first.
    pub fn advance(
        &mut self,
        subscriber: &mut Subscriber,
        io: &mut Io<Message>,
    ) -> Vec<(u64, Result<Answer, Failure>)> {
        let Some(since) = self.following_since else { return Vec::new() };
        self.poll(subscriber, io);
        let (refusal, had_lease) =
            (subscriber.refusal(io.now), subscriber.leased(io.now).is_some());
        let (mut ended, mut gap) = (Vec::new(), None);
        self.waiting.retain(|waiting| {
            let result = match (refusal, waiting.answer(since, subscriber, &mut gap, io)) {
                (Some(reason), _) => Err(Failure::Refused(reason)),
                (None, Some(answer)) => Ok(answer),
                (None, None) if io.is_due(waiting.deadline) => {
                    Err(Failure::TimedOut { may_have_happened: false, had_lease })
                }
                (None, None) => return true,
            };
            ended.push((waiting.id, result));
            false
        });
        gap.inspect(|&gap| subscriber.want(gap, io));
        ended
    }

    /// Nodes push Configs only to each other, so a client without other traffic would hear of an epoch
    /// only when it renews its lease. The client asks the group at its own key's place: that spreads
    /// clients over the ring, and costs each only a few connections. Members that keep an epoch quiet
    /// can delay it until the next renewal, and no longer.
    fn poll(&mut self, subscriber: &Subscriber, io: &mut Io<Message>) {
        let Some(config) = subscriber.leased(io.now) else { return };
        let shortest_epoch = config.settings().min_epoch.min(config.settings().epoch);
        let pause = (shortest_epoch / POLLS_PER_EPOCH).clamp(MIN_POLL_PAUSE, MAX_POLL_PAUSE);
        if !io.every(pause, &mut self.next_poll) {
            return;
        }
        let member = match config.group_for(Digest(self.me.0)) {
            Some(group) => io.entropy.pick(&group.members).copied(),
            None => config.anyone(&mut *io.entropy).map(|contact| contact.id),
        };
        member.inspect(|member| subscriber.ask_for_later(member.key, io));
    }
}

impl Waiting {
    /// `None` while the call has to wait. `gap` is set if that is for a part of the Config.
    fn answer(
        &self,
        following_since: Time,
        subscriber: &mut Subscriber,
        gap: &mut Option<Gap>,
        io: &mut Io<Message>,
    ) -> Option<Answer> {
        let (config, lease_end): (Arc<Config>, _) =
            (subscriber.config()?.clone(), subscriber.lease_end()?);
        // [S16] No Config is handed out without a lease.
        let is_usable =
            subscriber.leased(io.now).is_some() && subscriber.was_latest_at(following_since);
        let is_ready = match self.call {
            MembershipCall::Whole => is_usable && config.is_whole(),
            MembershipCall::After(epoch) => {
                let wait_end = self.deadline.min(self.began + LONGEST_WAIT);
                is_usable && config.is_whole() && (config.epoch() > epoch || io.is_due(wait_end))
            }
            MembershipCall::Locate(key) => {
                is_usable && config.gap_at(key).inspect(|&it| *gap = Some(it)).is_none()
            }
            MembershipCall::CheckLease(epoch) => {
                epoch <= config.epoch() || subscriber.was_latest_at(self.began)
            }
        };
        is_ready.then_some(Answer::Membership { config, lease_end })
    }
}
