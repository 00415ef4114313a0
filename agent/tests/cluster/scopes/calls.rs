//! The calls of the client library.

use std::time::Duration;

use rota_client::kv::{Keys, LeaseId, Put, Range, Retention, Txn};
use rota_client::{Cause, Client, Error, Object, Profile, PublicKey, Reason};
use rota_harness::Cluster;

use super::Holder;

pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Takes `NEED => CALL,` for each call, and makes them in order.
macro_rules! calls {
    ($holder:expr; $($need:literal => $call:expr,)*) => {$(
        // A starved machine breaks the registers' bound on delay.
        let mut result = Ok(());
        for _ in 0..30 {
            result = Box::pin($call).await.map(drop);
            if !matches!(result, Err(Error::Unconfirmed { .. })) {
                break;
            }
        }
        judge($holder, $need, stringify!($call), result);
    )*};
}

fn judge(holder: Holder, need: &str, call: &str, result: Result<(), Error>) {
    match (holder.refusal(need), result) {
        (None, Ok(())) => {}
        // It has been ordered and run, as far as that goes.
        (None, Err(Error::Rejected(cause))) if cause.contains("no service named") => {}
        (Some(text), Err(error @ Error::Refused(_))) if error.to_string().contains(&text) => {
            assert_eq!(error.reason() == Some(Reason::Profile(Cause::LacksScope)), need != "admin");
        }
        (expected, result) => panic!("{holder:?}: {call} gives {result:?}, and not {expected:?}"),
    }
}

async fn on_items(holder: Holder, client: &Client) {
    let (keys, volume, item) =
        (client.keyspace("data"), client.volume("data"), client.service("own", "data"));
    let (kept, ended, ttl) = (LeaseId(1), LeaseId(2), Duration::from_hours(1));
    calls! { holder;
        "write:kv:data" => keys.put("key", "value"),
        "write:kv:data" => keys.increment("count", 1),
        "write:kv:data" => keys.txn(Txn::new().then(Put::new("gone", "soon"))),
        "write:kv:data" => keys.delete(Keys::prefix("gone")),
        "write:kv:data" => keys.retain(Retention::new(1000, 1 << 20)),
        "write:kv:data" => async { keys.compact(keys.put("key", "value").await?).await },
        "write:kv:data" => keys.grant(ttl),
        "write:kv:data" => keys.grant_as(ended, ttl),
        "write:kv:data" => keys.renew(ended),
        "write:kv:data" => keys.revoke(ended),
        "read:kv:data" => keys.get("key"),
        "read:kv:data" => keys.range(Range::new(Keys::prefix(""))),
        "read:kv:data" => keys.read(Txn::new()),
        "read:kv:data" => keys.revision(),
        "read:kv:data" => keys.history(),
        "read:kv:data" => keys.lease(kept),
        "read:kv:data" => keys.leases(),
        "read:kv:data" => async { keys.watch_from(Keys::prefix(""), keys.revision().await?).next().await },
        "any" => keys.locate(),
        "write:item:own/data" => item.execute("operation"),
        "read:item:own/data" => item.query("query"),
    }
    // A volume's writes begin with a look at the path.
    if holder == Holder::Elsewhere {
        calls! { holder; "read:volume:data" => volume.create_dir("a/b"), }
    } else {
        calls! { holder;
            "write:volume:data" => volume.write("file", "value"),
            "write:volume:data" => volume.write_at("file", 1, "ALUE"),
            "write:volume:data" => volume.create_dir("made"),
            "write:volume:data" => volume.rename("made", "moved"),
            "write:volume:data" => volume.remove_dir("moved"),
            "write:volume:data" => async { volume.write("gone", "soon").await?; volume.remove_file("gone").await },
        }
    }
    calls! { holder;
        "read:volume:data" => volume.metadata("file"),
        "read:volume:data" => volume.list(""),
        "read:volume:data" => volume.read("file"),
    }
}

async fn on_records(holder: Holder, client: &Client, writer: PublicKey, blob: &str) {
    let (objects, blobs, table) = (client.objects(), client.blobs(), client.table("data"));
    let (object, admin) = (Object::new("data", [writer]).unwrap(), client.admin());
    calls! { holder;
        "write:blob" => blobs.put(&b"another"[..]),
        "read:blob" => async { blobs.get(blob.parse().unwrap()).await.map(Option::unwrap) },
        "write:object:data" => objects.delete("data"),
        "write:object:data" => objects.put("data", "value"),
        "read:object:data" => async { objects.get(&object).await.map(Option::unwrap) },
        // Calls that start together begin with a digest read.
        "read:object:data" => async { tokio::try_join!(objects.get(&object), objects.get("data")) },
        "write:table:data" => table.delete("gone"),
        "write:table:data" => table.put("row", [("a", "1"), ("b", "2")]),
        "write:table:data" => table.delete_columns("row", ["b"]),
        "read:table:data" => async { table.get("row").await.map(|row| assert_eq!(row["a"], "1")) },
        "read:table:data" => table.policy(),
        "any" => client.status(),
        "any" => client.check_up(),
        "any" => async { client.membership().config().await },
        "admin" => admin.refresh(),
        "admin" => admin.back_up(Vec::new()),
        "admin" => admin.remove_writers("data", [writer]),
    }
    #[cfg(feature = "attested")]
    let attested = client.attested();
    #[cfg(feature = "attested")]
    calls! { holder;
        "write:attested:data" => attested.put("data", "value"),
        "read:attested:data" => async { attested.get("data").await.map(|it| assert!(it.value().is_some())) },
        "any" => attested.state(),
        "admin" => attested.degrade("why"),
    }
    #[cfg(feature = "registers")]
    calls! { holder;
        "write:register:data" => client.write_register("data", "value"),
        "read:register:data" => client.read_register(writer, "data"),
    }
}

/// `writer` is the key of [`Holder::Writes`].
pub async fn try_all(cluster: &Cluster, writer: &str, blob: &str) {
    cluster
        .client()
        .with_timeout(TIMEOUT)
        .keyspace("data")
        .grant_as(LeaseId(1), Duration::from_hours(1))
        .await
        .unwrap();
    for holder in Holder::ALL {
        let profile = Profile::load(cluster.path(&format!("{}.toml", holder.name()))).unwrap();
        for client in [Client::new(profile.clone()), Client::via(profile, [cluster.seed()])] {
            let client = client.unwrap().with_timeout(TIMEOUT);
            assert_eq!(client.scopes(), Some(holder.scopes()));
            tokio::join!(
                on_items(holder, &client),
                on_records(holder, &client, writer.parse().unwrap(), blob)
            );
        }
    }
}
