//! Each of release 1's names in the client does what its successor does.

#![allow(deprecated)]

use std::fs;

use rota_client::table::{Charter, Consistency};
use rota_client::{Backup, Bytes, Error, Item, Profile};
use rota_harness::Cluster;
use tokio::runtime::Runtime;

use crate::client::QUICK;

#[test]
fn release_1s_names_still_work() {
    let cluster = Cluster::found(4, QUICK);
    let other = cluster.add_client("writer", "writer").parse().unwrap();
    cluster.sign("set", "--out set.cert remove_after=2h");
    Runtime::new().unwrap().block_on(async {
        let (client, profile) =
            (cluster.client(), Profile::load(cluster.path("admin.toml")).unwrap());
        let status = client.status().await.unwrap();
        assert_eq!(client.cluster_id(), profile.cluster().to_bytes());
        assert_eq!(status.epoch, status.epoch().get());
        assert_eq!(status.service_key, profile.cluster_key().to_string());
        assert_eq!(status.service_key, profile.service_key());

        let id = client.put_blob(&b"blob"[..]).await.unwrap();
        assert_eq!(
            client.get_blob(id).await.unwrap().unwrap().next().await.unwrap().unwrap(),
            "blob"
        );
        assert_eq!(client.locate_blob(id).await.unwrap(), client.blobs().locate(id).await.unwrap());

        let (object, objects) = (client.object("name").unwrap(), client.objects());
        client.put_object(&object, "value").await.unwrap();
        assert_eq!(objects.get("name").await.unwrap().unwrap(), "value");
        assert_eq!(
            client.locate_object(&object).await.unwrap(),
            objects.locate("name").await.unwrap()
        );
        let mut backup = Vec::new();
        assert_eq!(client.back_up(&mut backup).await.unwrap().objects, 1);
        client.delete_object(&object).await.unwrap();
        assert_eq!(client.get_object(&object).await.unwrap(), None);
        let backup = Backup::open([("backup".into(), &backup[..])]).await.unwrap();
        assert_eq!(backup.taken(), (backup.begun().0.get(), backup.begun().1));
        client.restore(backup).await.unwrap();
        assert_eq!(client.get_object(&object).await.unwrap().unwrap(), "value");

        let item: Item = client.item("fs", "volume");
        let usage = rota_core::codec::pack(&rota_fs::Query::Usage);
        let expected = client.service("fs", "volume").query(usage.clone()).await.unwrap();
        assert_eq!(item.query(usage).await.unwrap(), expected);
        assert!(matches!(item.execute(Bytes::new()).await, Err(Error::Rejected(_))));
        assert_eq!(item.locate().await.unwrap(), client.volume("volume").locate().await.unwrap());

        let table = client.table("table");
        assert_eq!(table.charter().await.unwrap(), None);
        table.create(Consistency::Eventual, []).await.unwrap();
        table.add_writers([other]).await.unwrap();
        assert!(table.policy().await.unwrap().unwrap().writers.contains(&other));
        table.remove_writers([other]).await.unwrap();
        let Charter { consistency, writers, .. } = table.charter().await.unwrap().unwrap();
        assert_eq!((consistency, writers), (Consistency::Eventual, vec![client.public_key()]));

        let certificate = fs::read(cluster.path("set.cert")).unwrap();
        let refusal = cluster.client_as("writer").submit(&certificate).await;
        assert!(matches!(refusal, Err(Error::Refused(_))));
        client.submit(&certificate).await.unwrap();
        assert_eq!(client.recover().await.unwrap(), 1);
    });
}
