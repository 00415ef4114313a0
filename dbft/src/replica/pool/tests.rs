use rota_core::Role;

use super::*;
use crate::Services;
use crate::replica::GroupIo;
use crate::workbench::Workbench;

const MEMBER: PublicKey = PublicKey([9; 32]);

fn send(pool: &mut Pool, client: u8, number: u16, bytes: usize) -> Digest {
    let command = [&[client][..], &number.to_be_bytes(), &vec![0; bytes]].concat();
    let (id, sender, link) = (Command::id(&command), PublicKey([client; 32]), Some(LinkId(0)));
    pool.insert(Arrival {
        id,
        command: command.into(),
        weight: 1,
        sender,
        link,
        since: Time::ZERO,
        requests: Vec::new(),
    });
    id
}

/// How many blocks it takes until the command has committed.
fn blocks_until(pool: &mut Pool, wanted: Digest) -> usize {
    assert!(pool.contains(wanted), "it found no room");
    (1..)
        .find(|_| {
            let payload = pool.propose(&[], &mut CommandIds::default()).unwrap();
            for command in Command::list(&payload).unwrap() {
                pool.committed(Command::id(command), Time::ZERO);
            }
            !pool.contains(wanted)
        })
        .unwrap()
}

#[test]
fn behind_flooders_a_command_waits_one_turn_of_each_at_most() {
    for (commands, bytes, blocks) in [(20_000, 100, 1), (50, 1_500_000, 4)] {
        let mut pool = Pool::default();
        for flooder in 0..3 {
            (0..commands).for_each(|number| _ = send(&mut pool, flooder, number, bytes));
        }
        assert!(pool.bytes <= MAX_BYTES);
        let wanted = send(&mut pool, 7, 0, 1_500_000);
        assert_eq!(blocks_until(&mut pool, wanted), blocks);
    }
}

#[test]
fn a_member_cannot_bury_a_command_in_its_own_line() {
    for is_echoed_first in [false, true] {
        let (mut pool, (client, link)) = (Pool::default(), (PublicKey([7; 32]), Some(LinkId(0))));
        (0..20_000).for_each(|number| _ = send(&mut pool, MEMBER.0[0], number, 100));
        let wanted = send(&mut pool, if is_echoed_first { MEMBER.0[0] } else { 7 }, u16::MAX, 100);
        assert!(pool.repeat(wanted, MEMBER, None) && pool.repeat(wanted, client, link));
        assert_eq!(blocks_until(&mut pool, wanted), 1);
    }
}

#[test]
fn a_member_cannot_bury_a_replicas_own_command_by_sending_it_first() {
    let mut pool = Pool::default();
    (0..20_000).for_each(|number| _ = send(&mut pool, MEMBER.0[0], number, 100));
    for sender in [MEMBER, PublicKey([1; 32])] {
        pool.insert_own(&Command::Seal, sender, Time::ZERO);
    }
    assert_eq!(blocks_until(&mut pool, Command::id(&codec::pack(&Command::Seal))), 1);
}

#[test]
fn what_a_follower_waits_for_passes_its_authors_own_flood() {
    let mut pool = Pool::default();
    let last = (0..20_000).map(|number| send(&mut pool, 0, number, 100)).last().unwrap();
    assert!(pool.repeat(last, MEMBER, None));
    assert_eq!(blocks_until(&mut pool, last), 1);
}

fn at(milliseconds: u64) -> Time {
    Time(Duration::from_millis(milliseconds))
}

fn waiting_since_ms(pool: &Pool) -> u128 {
    pool.waiting_since().unwrap().0.as_millis()
}

/// Forty clients' commands of 1 MiB, which make a round of 4 s.
fn crowded_pool() -> (Pool, Vec<Digest>) {
    let mut pool = Pool::default();
    let large = (0..40).map(|client| send(&mut pool, client, 0, 1 << 20)).collect();
    (pool, large)
}

/// How many commands a follower sends to `leader`.
fn forwarded(pool: &mut Pool, leader: u8, now: Time) -> usize {
    let mut env = rota_core::fixtures::env(0);
    env.now = now;
    let mut io = GroupIo::new(&mut env);
    pool.forward(PublicKey([leader; 32]), MEMBER, &mut io);
    io.into_outbox().len()
}

#[test]
fn a_leader_that_commits_gets_two_rounds_for_a_large_command_and_an_idle_one_a_quarter() {
    let (mut pool, large) = crowded_pool();
    assert_eq!(waiting_since_ms(&pool), 1006);
    for (committed, now, since) in [(1, 3000, 4006), (2, 7000, 8006), (3, 8000, 8053)] {
        pool.committed(large[committed], at(now));
        assert_eq!(waiting_since_ms(&pool), since);
    }
    let small = send(&mut pool, 200, 0, 100);
    assert_eq!(waiting_since_ms(&pool), 0);

    large.into_iter().chain([small]).for_each(|id| _ = pool.committed(id, at(8000)));
    send(&mut pool, 0, 1, 1 << 20);
    assert_eq!(waiting_since_ms(&pool), 0);
}

#[test]
fn committing_what_was_forwarded_buys_no_further_round_and_a_new_leader_gets_its_own() {
    let (mut pool, large) = crowded_pool();
    pool.committed(large[39], at(9000));
    assert_eq!(forwarded(&mut pool, 1, at(9000)), 1);
    pool.committed(large[0], at(9100));
    assert_eq!(waiting_since_ms(&pool), 9100);

    forwarded(&mut pool, 2, at(10_000));
    pool.committed(large[38], at(20_000));
    assert_eq!(waiting_since_ms(&pool), 18_053);
}

#[test]
fn a_small_command_is_forwarded_though_a_large_one_has_yet_to_commit() {
    let (mut pool, _) = crowded_pool();
    assert_eq!([1100, 1300].map(|now| forwarded(&mut pool, 1, at(now))), [0, 1]);
    send(&mut pool, 200, 0, 100);
    assert_eq!(forwarded(&mut pool, 1, at(1301)), 1);
}

#[test]
fn a_leader_waits_for_many_clients_to_come_back_unless_its_blocks_are_large_anyway() {
    for (clients, bytes, waits) in
        [(7, 100, false), (8, 100, true), (8, 20_000, false), (128, 100, false)]
    {
        let mut pool = Pool::default();
        (0..clients).for_each(|client| _ = send(&mut pool, client, 0, bytes));
        assert!(!pool.expects_more());
        pool.note_proposal();
        for client in 0..clients {
            assert_eq!(pool.expects_more(), waits);
            send(&mut pool, client, 1, bytes);
        }
        assert!(!pool.expects_more());
    }
}

#[test]
fn a_leader_cannot_buy_time_by_filling_a_followers_pool() {
    let mut pool = Pool::default();
    send(&mut pool, 7, 0, 1000);
    let before = pool.sample().unwrap().time_for_bytes;
    let command = Bytes::from(vec![1; 1_500_000]);
    let (id, since, requests) = (Command::id(&command), Time::ZERO, Vec::new());
    pool.insert(Arrival { id, command, weight: 1, sender: MEMBER, link: None, since, requests });
    assert!(pool.contains(id) && before > Duration::ZERO);
    assert_eq!(pool.sample().unwrap().time_for_bytes, before);
}

#[test]
fn few_signatures_are_checked_in_place_and_many_are_not_proposed_until_their_job_is_back() {
    let mut bench = Workbench::new("any", Services::default());
    let (group, cluster, mut pool) = (bench.group.id, bench.genesis.cluster(), Pool::default());
    let mut arrive = |pool: &mut Pool, is_forged| {
        let request = bench.operation("x");
        let mut bundle = bench.bundle(9, 9, Role::Writer, &request);
        if let (Command::Bundle(bundle), true) = (&mut bundle, is_forged) {
            bundle.body.serial += 1;
        }
        pool.insert_unchecked(Arrival::own(&bundle, MEMBER, Time::ZERO), cluster);
    };
    let proposed = |pool: &mut Pool| {
        pool.check_signatures_if_few(cluster);
        let payload = pool.propose(&[], &mut CommandIds::default());
        payload.map_or(0, |payload| Command::list(&payload).unwrap().len())
    };
    arrive(&mut pool, false);
    assert!(pool.start_check(true, group, cluster).is_none());
    assert_eq!(proposed(&mut pool), 1);

    (0..64).for_each(|number| arrive(&mut pool, number == 7));
    assert_eq!(proposed(&mut pool), 1);
    assert!(pool.start_check(false, group, cluster).is_none(), "a follower waits for more");
    let check = pool.start_check(true, group, cluster).unwrap();
    arrive(&mut pool, false);
    assert!(pool.start_check(true, group, cluster).is_none(), "one job runs at a time");
    assert_eq!(proposed(&mut pool), 1);
    pool.take_verdicts(check.run());
    assert_eq!(proposed(&mut pool), 1 + 63 + 1);
}
