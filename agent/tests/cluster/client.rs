//! The Rust client's handles, streams and typed errors, against real nodes.

use std::fs;

use futures_util::{StreamExt, TryStreamExt};
use rota_client::kv::Keys;
use rota_client::table::Consistency;
use rota_client::{
    Cause, ClusterId, Epoch, Error, MAX_OBJECT_BYTES, Object, Profile, Reason, Role, ServiceKey,
};
use rota_harness::Cluster;
use tokio::io::AsyncReadExt;
use tokio::runtime::Runtime;

pub const QUICK: &str = "min_epoch=100ms inactive_after=1000";

/// Bytes with a prime period, so that a piece from the wrong offset or the wrong chunk differs.
pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

#[test]
fn blobs_are_readers_watches_are_streams_and_ids_have_types() {
    let cluster = Cluster::found(4, QUICK);
    Runtime::new().unwrap().block_on(async {
        let client = cluster.client();
        let blobs = client.blobs();
        for size in [0, 5000, 1 << 20, (5 << 19) + 7] {
            let bytes = pattern(size);
            let id = blobs.put(&bytes[..]).await.unwrap();
            // A range that is asked for after a read counts from where that read ended.
            let ranges = [0..u64::MAX, 3..3, 10..900, 4000..(1 << 20) + 9, 2 << 20..3 << 20];
            for range in ranges {
                let mut blob = blobs.get(id).await.unwrap().unwrap();
                let (mut head, mut rest) = (Vec::new(), Vec::new());
                (&mut blob).take(100).read_to_end(&mut head).await.unwrap();
                assert_eq!(head, bytes[..size.min(100)]);
                blob.narrow(range.clone());
                rest.extend(blob.next().await.unwrap().unwrap_or_default());
                blob.read_to_end(&mut rest).await.unwrap();
                let within = |offset: u64| size.min((offset as usize).saturating_add(100));
                assert!(rest == bytes[within(range.start)..within(range.end)], "{size} {range:?}");
            }
        }

        let keyspace = client.keyspace("default");
        let watch = keyspace.watch(Keys::prefix("jobs/")).await.unwrap();
        let first = keyspace.put("jobs/1", "a").await.unwrap();
        keyspace.put("other", "b").await.unwrap();
        let second = keyspace.put("jobs/2", "c").await.unwrap();
        let seen: Vec<_> =
            watch.take(2).map_ok(|event| event.revision).try_collect().await.unwrap();
        assert_eq!(seen, [first, second]);

        let profile = Profile::load(cluster.path("admin.toml")).unwrap();
        let status = client.status().await.unwrap();
        let printed: ServiceKey =
            cluster.status()["service_key"].as_str().unwrap().parse().unwrap();
        assert_eq!((status.service_key(), profile.cluster_key()), (Some(printed), printed));
        assert_eq!(client.cluster().to_string().parse::<ClusterId>().unwrap(), profile.cluster());
        assert!(status.epoch() >= "1".parse::<Epoch>().unwrap());
        assert!(matches!("-1".parse::<Epoch>(), Err(Error::InvalidInput(_))));

        // A reader's error holds the client's.
        let id = blobs.put(&pattern(2 << 20)[..]).await.unwrap();
        let mut blob = blobs.get(id).await.unwrap().unwrap();
        client.close().await;
        assert!(matches!(blob.read_u8().await.unwrap_err().downcast(), Ok(Error::Closed)));
    });
}

#[test]
fn a_refusal_has_a_typed_reason_and_release_1s_variant() {
    #[track_caller]
    fn refused<T: std::fmt::Debug>(result: Result<T, Error>) -> Option<Reason> {
        let error = result.unwrap_err();
        assert!(matches!(error, Error::Refused(_)), "{error:?}");
        error.reason()
    }
    #[track_caller]
    fn invalid<T: std::fmt::Debug>(result: Result<T, Error>) -> Option<Reason> {
        let error = result.unwrap_err();
        assert!(matches!(error, Error::InvalidInput(_)), "{error:?}");
        error.reason()
    }

    let cluster = Cluster::found(4, QUICK);
    let revoked = cluster.add_client("revoked", "writer");
    cluster.add_client("writer", "writer");
    cluster.add_client("reader", "reader");
    cluster.submit("revoke", &format!("--key {revoked}"));
    cluster.sign("set", "--out early.cert --epoch 1000000 lease=6s");
    Runtime::new().unwrap().block_on(async {
        let [client, writer, reader, revoked] =
            ["admin", "writer", "reader", "revoked"].map(|name| cluster.client_as(name));
        let (admin, objects) = (client.admin(), writer.objects());
        let lacks = |role| Some(Reason::Profile(Cause::LacksRole(role)));

        assert_eq!(refused(revoked.status().await), Some(Reason::Profile(Cause::Revoked)));
        assert_eq!(refused(reader.objects().put("name", "value").await), lacks(Role::Writer));
        assert_eq!(refused(reader.volume("v").create_dir("a").await), lacks(Role::Writer));
        assert_eq!(refused(writer.admin().refresh().await), lacks(Role::Admin));

        let foreign = Object::new("name", [client.public_key()]).unwrap();
        assert_eq!(refused(objects.delete(&foreign).await), Some(Reason::NotAWriter));
        let large = vec![0; MAX_OBJECT_BYTES + 1];
        assert_eq!(invalid(objects.put("name", large).await), Some(Reason::ObjectTooLarge));
        assert_eq!(invalid(objects.get(&"n".repeat(2000)).await), None);

        admin.create_table("t", Consistency::Strong, []).await.unwrap();
        let again = admin.create_table("t", Consistency::Eventual, []).await;
        assert_eq!(invalid(again), Some(Reason::TableExists));
        assert_eq!(
            refused(writer.table("t").put("r", [("c", "v")]).await),
            Some(Reason::NotAWriter)
        );

        let early = admin.submit(&fs::read(cluster.path("early.cert")).unwrap()).await;
        assert_eq!(refused(early), Some(Reason::Certificate(Cause::NotYetValid)));

        // A service chooses the text of its rejections, and cannot pose as the cluster with it.
        let text = revoked.status().await.unwrap_err().to_string();
        assert_eq!(Error::Rejected(text).reason(), None);
    });
}
