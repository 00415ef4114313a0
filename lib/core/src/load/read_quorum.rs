//! Preferred quorums: which members of a group a client asks first. The choice affects speed only,
//! since a read that its quorum lets down goes to the whole group.
//!
//! A read that goes alone goes to the whole group, and takes the quickest quorum. Reads that start
//! together, or in quick succession, go to a bare quorum first, which spares the other members. A member that is silent or
//! outvoted in such a read is a *suspect*, and is left out for a while. Load makes honest members
//! late too, so if too few are left, the oldest suspects fill up. Of the rest, those that have kept
//! a read waiting longest come last, so no liar gains by answering just in time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::{Config, Consistency, Digest, Group, PublicKey, Time};

/// How long a suspect is left out. A member that is still dead afterwards holds up one more run of
/// reads.
const SUSPICION: Duration = Duration::from_secs(5);
const MAX_SUSPECTS: usize = 1024;
/// So much lateness is not worth noting.
const JITTER: Duration = Duration::from_millis(2);
/// Reads are in quick succession once so many have each begun within `QUICK_GAP` of the one before. Such a client
/// is near its members, and the one wait that a dead member costs it is a small part of its reads.
const QUICK_READS: u32 = 16;
const QUICK_GAP: Duration = Duration::from_millis(20);
/// How many groups' quorums are cached in one turn.
const MAX_REMEMBERED: usize = 16;
/// What a dissent about a row adds to a member's strikes. An agreement takes one off, and
/// `MAX_STRIKES` make a suspect.
const STRIKE: u32 = 3;
const MAX_STRIKES: u32 = 16 * STRIKE;

/// A group, and the members of it that are asked first.
pub struct ReadQuorum {
    pub group: Group,
    /// All who may be asked. They are sorted, so that groups with the same members have equal
    /// lists.
    pub everyone: Vec<PublicKey>,
    /// The members to ask first.
    pub quorum: Vec<PublicKey>,
    /// Whether the quorum has a suspect, for want of others.
    pub is_doubtful: bool,
}

/// What a client has learned of the members' conduct, from which it chooses each [`ReadQuorum`].
#[derive(Default)]
pub struct ReadQuorums {
    /// The suspects, and until when each is one.
    suspects: BTreeMap<PublicKey, Time>,
    /// The most that each member has been late by, and until when that counts.
    lateness: BTreeMap<PublicKey, (Duration, Time)>,
    strikes: BTreeMap<PublicKey, u32>,
    /// When the latest read began, and how many in a row have followed quickly on the one before.
    succession: (Time, u32),
    turn: usize,
    of_this_turn: Vec<Arc<ReadQuorum>>,
}

impl ReadQuorums {
    /// Begins a run of reads. Each turn leaves out other members, which spreads the load, and may
    /// have another Config.
    pub fn begin_turn(&mut self, now: Time) {
        self.turn = self.turn.wrapping_add(1);
        self.of_this_turn.clear();
        self.suspects.retain(|_, until| now < *until);
        self.lateness.retain(|_, (_, until)| now < *until);
    }

    /// Notes that a read begins.
    pub fn note_read(&mut self, now: Time) {
        let (latest, quick) = self.succession;
        let quick = if now < latest + QUICK_GAP { quick.saturating_add(1) } else { 0 };
        self.succession = (now, quick);
    }

    /// Whether the latest reads have begun in quick succession.
    pub fn is_streaming(&self) -> bool {
        self.succession.1 >= QUICK_READS
    }

    /// This turn's read quorum for `key`; `None` if `config` lacks that part of the ring.
    pub fn of(&mut self, key: Digest, config: &Config) -> Option<Arc<ReadQuorum>> {
        if let Some(known) = self.of_this_turn.iter().find(|known| known.group.arc.contains(key)) {
            return Some(known.clone());
        }
        let group = config.group_for(key)?;
        let mut everyone: Vec<_> = group.keys().collect();
        everyone.sort();
        let mut trusted = everyone.clone();
        trusted.retain(|&member| !self.is_suspect(member));
        let first = self.turn % trusted.len().max(1);
        trusted.rotate_left(first);
        trusted.sort_by_key(|member| self.lateness.get(member).map(|&(late, _)| late));
        let size = group.quorums().quorum();
        let read_quorum = Arc::new(self.fill_up(trusted, size, everyone, group));
        if self.of_this_turn.len() < MAX_REMEMBERED {
            self.of_this_turn.push(read_quorum.clone());
        }
        Some(read_quorum)
    }

    /// The members that a row is first written to and read from. For a strong table that is
    /// `read_quorum`. An eventual row has a fixed 2f+1 *homes*, of which f+1 are asked first, so
    /// any two such sets meet.
    pub fn for_row(
        &self,
        read_quorum: Arc<ReadQuorum>,
        key: Digest,
        consistency: Consistency,
    ) -> Arc<ReadQuorum> {
        if consistency == Consistency::Strong {
            return read_quorum;
        }
        let (quorums, mut homes) = (read_quorum.group.quorums(), read_quorum.everyone.clone());
        homes.rotate_left(usize::from(key.0[31]) % quorums.size());
        homes.truncate(quorums.quorum());
        let trusted = homes.iter().copied().filter(|&member| !self.is_suspect(member));
        Arc::new(self.fill_up(
            trusted.collect(),
            quorums.witnesses(),
            homes,
            read_quorum.group.clone(),
        ))
    }

    /// Chooses the first `size` of `trusted`, and then the oldest suspects if those are too few.
    fn fill_up(
        &self,
        mut trusted: Vec<PublicKey>,
        size: usize,
        everyone: Vec<PublicKey>,
        group: Group,
    ) -> ReadQuorum {
        let is_doubtful = trusted.len() < size;
        let mut suspects: Vec<_> =
            everyone.iter().copied().filter(|&it| self.is_suspect(it)).collect();
        suspects.sort_by_key(|member| self.suspects.get(member));
        trusted.append(&mut suspects);
        trusted.truncate(size);
        ReadQuorum { group, everyone, quorum: trusted, is_doubtful }
    }

    pub fn is_suspect(&self, member: PublicKey) -> bool {
        self.suspects.contains_key(&member)
    }

    pub fn suspect(&mut self, members: impl IntoIterator<Item = PublicKey>, now: Time) {
        let room = MAX_SUSPECTS.saturating_sub(self.suspects.len());
        self.suspects.extend(members.into_iter().take(room).map(|key| (key, now + SUSPICION)));
    }

    /// Notes how late `member` was with a read's last answer. The read was sent at `sent`, and had
    /// f+1 answers at `witnessed`. Lateness counts from then, since one of those answers was honest
    /// and so shows the network's real pace.
    pub fn note_last(&mut self, member: PublicKey, sent: Time, witnessed: Time, now: Time) {
        let late = now - witnessed;
        let is_worst = self
            .lateness
            .get(&member)
            .map_or(self.lateness.len() < MAX_SUSPECTS, |&(worst, _)| late > worst);
        if late > (witnessed - sent) / 2 + JITTER && is_worst {
            self.lateness.insert(member, (late, now + SUSPICION));
        }
    }

    /// Suspects those whose answers have no majority. In a tie that is everyone, or a liar could win each
    /// by its timing.
    pub fn suspect_dissenters<T: PartialEq>(&mut self, answers: &[(PublicKey, T)], now: Time) {
        self.suspect(dissenters(answers), now);
    }

    /// As [`ReadQuorums::suspect_dissenters`], but only for members that dissent again and again,
    /// since honest members differ about a busy row.
    pub fn strike_dissenters<T: PartialEq>(&mut self, answers: &[(PublicKey, T)], now: Time) {
        for member in dissenters(answers) {
            *self.strikes.entry(member).or_default() += STRIKE + 1;
        }
        for (member, _) in answers {
            self.strikes.entry(*member).and_modify(|strikes| *strikes = strikes.saturating_sub(1));
        }
        let settled = self.strikes.extract_if(.., |_, strikes| !(1..MAX_STRIKES).contains(strikes));
        let out: Vec<_> =
            settled.filter(|&(_, strikes)| strikes > 0).map(|(member, _)| member).collect();
        self.suspect(out, now);
    }
}

fn dissenters<T: PartialEq>(answers: &[(PublicKey, T)]) -> impl Iterator<Item = PublicKey> + '_ {
    let support = |answer: &T| answers.iter().filter(|(_, other)| other == answer).count();
    let outvoted = answers.iter().filter(move |(_, answer)| 2 * support(answer) <= answers.len());
    outvoted.map(|&(member, _)| member)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{Settings, fixtures};

    #[test]
    fn a_liar_in_pairs_is_suspected_first_whenever_it_answers() {
        let [a, b, liar] = [0, 1, 2].map(|n| fixtures::member(n).key);
        for place in [0, 1] {
            let (mut read_quorums, mut partners) =
                (ReadQuorums::default(), [a, b].into_iter().cycle().take(100));
            while !read_quorums.is_suspect(liar) {
                let mut answers = [(liar, 0), (partners.next().unwrap(), 1)];
                answers.swap(0, place);
                read_quorums.strike_dissenters(&answers, Time::ZERO);
            }
            assert!(!read_quorums.is_suspect(a) && !read_quorums.is_suspect(b));
        }
    }

    #[test]
    fn a_member_is_suspected_for_rows_only_if_it_keeps_dissenting() {
        let [a, b, c] = [0, 1, 2].map(|n| fixtures::member(n).key);
        for (one_in, is_suspect) in [(5, false), (2, true)] {
            let mut read_quorums = ReadQuorums::default();
            for read in 0..100 {
                read_quorums
                    .strike_dissenters(&[(a, true), (b, true), (c, read % one_in > 0)], Time::ZERO);
            }
            assert_eq!([a, c].map(|member| read_quorums.is_suspect(member)), [false, is_suspect]);
        }
    }

    #[test]
    fn quorums_take_turns_and_leave_out_suspects_and_the_slowest_for_a_while() {
        let (config, mut read_quorums) =
            (fixtures::genesis(4, Settings::default(), 0).config(), ReadQuorums::default());
        let asked_in_four_turns = |read_quorums: &mut ReadQuorums, now| {
            let turn = |_| {
                read_quorums.begin_turn(now);
                read_quorums.of(Digest([0; 32]), &config).unwrap().quorum.clone()
            };
            let quorums: Vec<_> = (0..4).map(turn).collect();
            (quorums[0].len(), quorums.concat().into_iter().collect::<BTreeSet<_>>())
        };
        let [a, b, c, d] = [0, 1, 2, 3].map(|n| fixtures::member(n).key);
        assert_eq!(asked_in_four_turns(&mut read_quorums, Time::ZERO), (3, [a, b, c, d].into()));
        let ms = |ms| Time(Duration::from_millis(ms));
        for (member, answered) in [(a, 12), (c, 90), (d, 30)] {
            read_quorums.note_last(member, Time::ZERO, ms(10), ms(answered));
        }
        assert_eq!(asked_in_four_turns(&mut read_quorums, Time::ZERO), (3, [a, b, d].into()));
        read_quorums.suspect_dissenters(&[(a, 1), (b, 2), (c, 1)], Time::ZERO);
        assert_eq!(asked_in_four_turns(&mut read_quorums, Time::ZERO), (3, [a, c, d].into()));
        read_quorums.suspect([c], ms(1));
        assert_eq!(asked_in_four_turns(&mut read_quorums, ms(1)), (3, [a, b, d].into()));
        assert!(read_quorums.of(Digest([0; 32]), &config).unwrap().is_doubtful);
        read_quorums.suspect([b], ms(2));
        assert_eq!(asked_in_four_turns(&mut read_quorums, ms(2)), (3, [a, c, d].into()));
        assert_eq!(
            asked_in_four_turns(&mut read_quorums, ms(90) + SUSPICION),
            (3, [a, b, c, d].into())
        );
    }
}
