//! Endpoints on loopback.

#![allow(clippy::unwrap_used)]

use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use rota_core::codec::MAX_FRAME_BYTES;
use rota_core::{
    Address, ClusterId, ClusterVersion, Hello, Ping, Recipient, Settings, Support, fixtures,
};
use rota_net::{Frame, Inbox, Network, Receiver};

fn hello(cluster: u8) -> Hello {
    Hello { cluster: ClusterId([cluster; 32]), certificate: None }
}

fn server(n: usize) -> (Network, Inbox, Address) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = format!("localhost:{}", socket.local_addr().unwrap().port()).parse().unwrap();
    let (network, inbox) = Network::listen(socket, &fixtures::key(n), &hello(0)).unwrap();
    network.follow(Some(&Arc::new(fixtures::genesis(4, Settings::default(), 0).config())));
    (network, inbox, address)
}

async fn next(lane: &Receiver) -> Frame {
    tokio::time::timeout(Duration::from_secs(60), lane.recv()).await.unwrap()
}

#[tokio::test]
async fn both_ends_learn_each_others_key_cluster_and_release() {
    let (server, served, address) = server(0);
    for cluster in [0, 1] {
        let (client, answered) = Network::outbound(&fixtures::key(1), &hello(cluster)).unwrap();
        client.send(&[Recipient::Seed(address.clone())], true, &Bytes::from("question"));
        let question = next(&served.urgent).await;
        assert_eq!(
            (question.peer.key, question.peer.foreign),
            (fixtures::member(1).key, cluster != 0)
        );
        assert_eq!(question.peer.support, Some(Support::of_this_binary()));
        let asker = [Recipient::Link(question.peer.link)];
        for unreadable in [10, 1 << 20] {
            server.send_if_supported(ClusterVersion(3), &asker, false, &vec![0; unreadable].into());
        }
        server.send_if_supported(ClusterVersion::V2, &asker, false, &Bytes::from("answer"));
        let answer = next(&answered.bulk).await;
        assert_eq!((answer.peer.key, &answer.bytes[..]), (fixtures::member(0).key, &b"answer"[..]));
    }
}

#[tokio::test]
async fn a_frame_for_one_key_never_reaches_another_at_its_address() {
    let (_server, served, address) = server(0);
    let (client, _) = Network::outbound(&fixtures::key(1), &hello(0)).unwrap();
    let to = |n| [Recipient::Node(fixtures::member(n).key, address.clone())];
    for _ in 0..20 {
        client.send(&to(2), true, &Bytes::from("for another"));
        client.send(&to(0), true, &Bytes::from("for the server"));
        assert_eq!(next(&served.urgent).await.bytes, "for the server");
    }
}

#[tokio::test]
async fn urgent_frames_pass_a_bulk_lane_that_nobody_reads() {
    let (_server, served, address) = server(0);
    let (client, _) = Network::outbound(&fixtures::key(1), &hello(0)).unwrap();
    let to = [Recipient::Seed(address)];
    for fill in 0..3 {
        client.send(&to, false, &vec![fill; MAX_FRAME_BYTES].into());
    }
    let unhandled = next(&served.bulk).await;
    for _ in 0..50 {
        client.send(&to, true, &Bytes::from("urgent"));
        assert_eq!(next(&served.urgent).await.bytes, "urgent");
    }
    assert!(served.bulk.is_empty(), "a peer got past its share of memory");
    drop(unhandled);
    for fill in 1..3 {
        assert!(next(&served.bulk).await.bytes == vec![fill; MAX_FRAME_BYTES]);
    }
}

#[tokio::test]
async fn closing_delivers_what_was_queued() {
    let (_server, served, address) = server(0);
    let (client, _) = Network::outbound(&fixtures::key(1), &hello(0)).unwrap();
    let to = [Recipient::Seed(address)];
    client.send(&to, true, &Bytes::new());
    next(&served.urgent).await;
    client.send(&to, false, &vec![7; 1 << 20].into());
    client.close(Duration::from_secs(60)).await;
    assert_eq!(next(&served.bulk).await.bytes.len(), 1 << 20);
}

/// Returns once the server has queued all of them.
async fn deliver(client: &Network, served: &Inbox, to: &[Recipient], frames: &[Bytes]) {
    frames.iter().for_each(|frame| client.send(to, false, frame));
    client.send(to, true, &Bytes::new());
    next(&served.urgent).await;
}

#[tokio::test]
async fn a_frame_passes_the_backlog_of_another_key() {
    let (_server, served, address) = server(0);
    let to = [Recipient::Seed(address)];
    let [flooder, modest] =
        [1, 2].map(|n| Network::outbound(&fixtures::key(n), &hello(0)).unwrap().0);
    for (client, frames) in
        [(flooder, vec![Bytes::from("flood"); 5000]), (modest, vec!["modest".into()])]
    {
        deliver(&client, &served, &to, &frames).await;
        client.close(Duration::from_secs(60)).await;
    }
    let order: Vec<_> =
        std::iter::from_fn(|| served.bulk.try_recv()).map(|frame| frame.bytes).collect();
    assert!(order.len() > 1000 && order[..3].contains(&"modest".into()));
}

#[tokio::test]
async fn strangers_share_one_room_for_large_frames_and_cannot_keep_small_ones_out() {
    let (_server, served, address) = server(0);
    let to = [Recipient::Seed(address)];
    let [first, second] =
        [10, 11].map(|n| Network::outbound(&fixtures::key(n), &hello(0)).unwrap().0);
    first.send(&to, true, &vec![1; MAX_FRAME_BYTES].into());
    let _unhandled = next(&served.urgent).await;
    second.send(&to, true, &vec![2; 100_000].into());
    second.send(&to, true, &Bytes::from("small"));
    assert_eq!(next(&served.urgent).await.bytes, "small");
}

#[tokio::test]
async fn a_large_frame_that_is_repeated_while_it_waits_is_sent_once() {
    let (_server, served, address) = server(0);
    let (client, _) = Network::outbound(&fixtures::key(1), &hello(0)).unwrap();
    let frames = [1, 2, 1, 1, 2, 3].map(|fill| Bytes::from(vec![fill; 100_000]));
    deliver(&client, &served, &[Recipient::Seed(address)], &frames).await;
    for fill in 1..=3 {
        assert_eq!(next(&served.bulk).await.bytes[0], fill);
    }
}

#[tokio::test]
async fn a_ping_is_echoed_beside_a_connection_and_a_name_needs_one() {
    let ((server, served, name), (prober, _, _)) = (server(0), server(1));
    let key = fixtures::member(0).key;
    let ping =
        |address: &Address, token| Ping { key, address: address.clone(), token: [token; 16] };
    let echoes =
        async || tokio::time::timeout(Duration::from_secs(60), prober.echoes()).await.unwrap();
    let literal = format!("127.0.0.1:{}", name.port()).parse().unwrap();
    prober.ping([ping(&name, 1)]);
    prober.send(&[Recipient::Node(key, name.clone())], true, &Bytes::from("question"));
    assert_eq!(next(&served.urgent).await.bytes, "question");
    for (address, token) in [(&name, 2), (&literal, 3)] {
        // One that the system refuses to send holds up no other.
        prober.ping([ping(&"[::1]:1".parse().unwrap(), 0), ping(address, token)]);
        assert_eq!(echoes().await, [[token; 16]]);
    }
    assert!(tokio::time::timeout(Duration::ZERO, server.echoes()).await.is_err());
}

#[tokio::test]
async fn a_ping_and_a_hello_of_the_first_format_are_understood() {
    let (_server, _inbox, address) = server(0);
    let (socket, mut echo) = (tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 32]);
    socket.send_to(b"\x01\x010123456789abcdef", ("127.0.0.1", address.port())).await.unwrap();
    let length = tokio::time::timeout(Duration::from_secs(60), socket.recv(&mut echo)).await;
    assert_eq!(&echo[..length.unwrap().unwrap()], b"\x02\x010123456789abcdef");
    let old: Hello = rota_core::codec::unpack(&[&[1, 32][..], &[7; 32], &[0]].concat()).unwrap();
    assert!(old.cluster == hello(7).cluster && old.certificate.is_none());
}

/// Passes datagrams of up to `most` bytes between a server and one client, and notes the largest each way.
async fn relay(
    socket: tokio::net::UdpSocket,
    server: u16,
    most: usize,
    largest: Arc<[AtomicUsize; 2]>,
) {
    let (mut datagram, mut client) = (vec![0; 1 << 16], 0);
    while let Ok((length, from)) = socket.recv_from(&mut datagram).await {
        let is_reply = from.port() == server;
        client = if is_reply { client } else { from.port() };
        if length <= most {
            largest[usize::from(is_reply)].fetch_max(length, Ordering::Relaxed);
            let to = ("127.0.0.1", if is_reply { client } else { server });
            let _ = socket.send_to(&datagram[..length], to).await;
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn packets_are_jumbo_only_where_the_whole_path_takes_them() {
    for (most, expected) in [(9000, 6500), (1472, 1200)] {
        let ((server, served, address), (client, answered, _)) = (server(0), server(1));
        let (socket, largest) =
            (tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap(), Arc::default());
        let to = [Recipient::Seed(socket.local_addr().unwrap().to_string().parse().unwrap())];
        tokio::spawn(relay(socket, address.port(), most, Arc::clone(&largest)));
        for fill in 0..4 {
            let frame = Bytes::from(vec![fill; 100_000]);
            client.send(&to, false, &frame);
            server.send(&[(&*next(&served.bulk).await.peer).into()], false, &frame);
            assert!(next(&answered.bulk).await.bytes == frame);
        }
        assert_eq!(largest.each_ref().map(|it| it.load(Ordering::Relaxed)), [expected; 2]);
    }
}
