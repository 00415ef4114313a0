//! Members that move behind a name. `localhost` never resolves to any other loopback address than the first, so it
//! stands for DNS that stays stale.

#![allow(clippy::unwrap_used)]
#![cfg(target_os = "linux")]

use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use rota_core::{Address, ClusterId, Hello, Recipient, Settings, Stamp, Verified, fixtures};
use rota_net::{AddressRecord, Inbox, Location, Network, Spread};

const CLUSTER: ClusterId = ClusterId([0; 32]);
const HELLO: Hello = Hello { cluster: CLUSTER, certificate: None };
const PATIENCE: Duration = Duration::from_secs(60);

fn ip(last: u8) -> IpAddr {
    [127, 0, 0, last].into()
}

/// A port that this process has on 127.0.0.1, where nothing answers. No other test takes it on any address.
fn name() -> (UdpSocket, Address) {
    let stale = UdpSocket::bind("127.0.0.1:0").unwrap();
    let name = format!("localhost:{}", stale.local_addr().unwrap().port()).parse().unwrap();
    (stale, name)
}

struct Member {
    network: Network,
    inbox: Inbox,
    /// By its IP address.
    to: [Recipient; 1],
}

fn member(n: usize, ip: IpAddr, port: u16) -> Member {
    let socket = UdpSocket::bind((ip, port)).unwrap();
    let address = socket.local_addr().unwrap().to_string().parse().unwrap();
    let (network, inbox) = Network::listen(socket, &fixtures::key(n), &HELLO).unwrap();
    network.follow(Some(&Arc::new(fixtures::genesis(4, Settings::default(), 0).config())));
    Member { network, inbox, to: [Recipient::Node(fixtures::member(n).key, address)] }
}

fn client(n: usize) -> (Network, Inbox) {
    Network::outbound(&fixtures::key(n), &HELLO).unwrap()
}

fn record(signer: usize, ip: IpAddr, since: u64) -> AddressRecord {
    let location = Location { ip, since: Stamp(since) };
    Verified::sign(&fixtures::key(signer), CLUSTER, location).into_signed()
}

async fn wait_until(mut holds: impl FnMut() -> bool) {
    let waiting = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.unwrap();
}

/// Repeats a frame, as a protocol would, until it arrives.
async fn deliver(from: &Network, to: &[Recipient], inbox: &Inbox, text: &'static str) {
    wait_until(|| {
        from.send(to, true, &Bytes::from(text));
        std::iter::from_fn(|| inbox.urgent.try_recv()).any(|frame| frame.bytes == text)
    })
    .await;
}

/// Starts member 0 at `ip`, and returns once `neighbour`, which is member 1, has its record.
async fn arrive(ip: IpAddr, name: &Address, neighbour: &Member) -> Member {
    let moved = member(0, ip, name.port());
    deliver(&moved.network, &neighbour.to, &neighbour.inbox, "back").await;
    wait_until(|| moved.network.announce([fixtures::member(1).key]) == Spread::Complete).await;
    moved
}

#[tokio::test]
async fn a_key_falls_back_to_its_older_link_when_the_newer_ends() {
    let (server, (older, inbox), (newer, _)) = (member(0, ip(1), 0), client(1), client(1));
    deliver(&older, &server.to, &server.inbox, "older").await;
    deliver(&newer, &server.to, &server.inbox, "newer").await;
    newer.close(PATIENCE).await;
    let key = fixtures::member(1).key;
    deliver(&server.network, &[Recipient::Member(key)], &inbox, "still there").await;
    let departed = server.network.departed();
    assert!(departed.borrow().is_empty());

    older.close(PATIENCE).await;
    wait_until(|| departed.borrow().contains(&key)).await;
    deliver(&client(1).0, &server.to, &server.inbox, "back").await;
    assert!(departed.borrow().is_empty());
}

#[tokio::test]
async fn a_neighbour_tells_where_a_member_has_moved_but_not_to_a_stranger() {
    let ((_stale, name), neighbour) = (name(), member(1, ip(1), 0));
    let (key, (known, _), (stranger, _)) = (fixtures::member(0).key, client(2), client(9));
    let by_name = [Recipient::Node(key, name.clone())];
    deliver(&known, &neighbour.to, &neighbour.inbox, "known").await;
    deliver(&stranger, &neighbour.to, &neighbour.inbox, "stranger").await;
    for last in 2..5 {
        let moved = arrive(ip(last), &name, &neighbour).await;
        assert_eq!(
            moved.network.announce([1, 3].map(|n| fixtures::member(n).key)),
            Spread::Partial
        );
        stranger.send(&by_name, true, &Bytes::from("from a stranger"));
        deliver(&known, &by_name, &moved.inbox, "found").await;
        moved.network.close(PATIENCE).await;
    }
    assert_eq!(stranger.record(key), None);

    // With nothing to send, a client still follows a member that has gone.
    let _moved = arrive(ip(5), &name, &neighbour).await;
    wait_until(|| known.record(key).is_some_and(|record| record.body.ip == ip(5))).await;
}

#[tokio::test]
async fn an_old_record_from_a_liar_does_not_hide_the_member() {
    let ((_stale, name), neighbour, liar) = (name(), member(1, ip(1), 0), member(3, ip(1), 0));
    let (key, (caller, _)) = (fixtures::member(0).key, client(2));
    let by_name = [Recipient::Node(key, name.clone())];
    liar.network.remember([record(0, ip(9), 1)]);
    deliver(&caller, &liar.to, &liar.inbox, "first").await;
    wait_until(|| {
        caller.send(&by_name, true, &Bytes::new());
        caller.record(key).is_some()
    })
    .await;
    let moved = arrive(ip(2), &name, &neighbour).await;
    deliver(&caller, &neighbour.to, &neighbour.inbox, "second").await;
    deliver(&caller, &by_name, &moved.inbox, "found").await;
}

#[tokio::test]
async fn a_record_counts_only_if_it_is_genuine_newer_and_of_an_ordinary_address() {
    let (key, (caller, _), good) = (fixtures::member(0).key, client(2), record(0, ip(2), 5));
    let forged = AddressRecord { signer: key, ..record(3, ip(3), 6) };
    let altered = AddressRecord { body: forged.body, ..good.clone() };
    let special =
        ["0.0.0.0", "255.255.255.255", "224.0.0.1", "169.254.7.7", "::ffff:169.254.7.7", "fe80::7"];
    caller.remember([good.clone(), forged, altered, record(0, ip(3), 4)]);
    // Nothing is dialled here.
    caller.remember(special.map(|ip| record(0, ip.parse().unwrap(), 6)));
    assert_eq!(caller.record(key), Some(good));
    caller.remember([record(0, ip(3), 6)]);
    assert_eq!(caller.record(key).unwrap().body.ip, ip(3));
}

#[tokio::test]
async fn a_member_that_keeps_signing_records_aims_one_dial_at_few_hosts() {
    let ((_stale, name), accomplice) = (name(), member(1, ip(1), 0));
    let (key, (caller, _)) = (fixtures::member(0).key, client(2));
    let hosts: Vec<_> = (2..12).map(|n| UdpSocket::bind((ip(n), name.port())).unwrap()).collect();
    deliver(&caller, &accomplice.to, &accomplice.inbox, "first").await;
    caller.remember([record(0, ip(2), 2)]);
    caller.send(&[Recipient::Node(key, name)], true, &Bytes::new());
    for last in 3..12 {
        accomplice.network.remember([record(0, ip(last), last.into())]);
        // The caller asks four times a second. A slow machine only makes the bound easier to meet.
        tokio::time::sleep(Duration::from_millis(280)).await;
    }
    let is_hit =
        |host: &&UdpSocket| host.set_nonblocking(true).and(host.recv(&mut [0; 2000])).is_ok();
    assert!((1..=3).contains(&hosts.iter().filter(is_hit).count()));
}
