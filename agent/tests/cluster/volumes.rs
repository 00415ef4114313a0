//! Volumes through the Rust client, and that it sees the same files as the NFS gateway.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use futures_util::future::try_join_all;
use rota_client::Error;
use rota_client::volume::FileError::*;
use rota_client::volume::{FileError, FileKind, MAX_READ_BYTES};
use rota_harness::Cluster;
use rota_harness::nfs::NfsGateway;
use tokio::runtime::Runtime;

use crate::client::{QUICK, pattern};

#[track_caller]
fn why<T>(result: Result<T, Error>) -> FileError {
    match result.map(drop) {
        Err(Error::File(error)) => error,
        other => panic!("expected a file error, and got {other:?}"),
    }
}

#[test]
fn the_client_and_the_nfs_gateway_see_each_others_changes() {
    let cluster = Cluster::found(4, QUICK);
    let gateway = NfsGateway::start(&cluster.rota, "");
    Runtime::new().unwrap().block_on(async {
        let (volume, mut mount) = (cluster.client().volume("default"), gateway.mount("/").await);
        let large = pattern((5 << 19) + 3);
        volume.create_dir_all("/a//b/").await.unwrap();
        volume.as_user(7, 8).write("large", large.clone()).await.unwrap();
        volume.rename("large", "a/b/large").await.unwrap();
        volume.write("a/short", "a longer text").await.unwrap();
        volume.write("a/short", "text").await.unwrap();
        volume.write_at("a/short", 6, "!").await.unwrap();
        let tree = [("a/b/large", large.clone()), ("a/short", b"text\0\0!".into())];
        assert!(
            mount.tree(mount.root()).await
                == tree.map(|(path, bytes)| (PathBuf::from(path), bytes))
        );

        mount.put(Path::new("c/from nfs"), &large).await;
        assert!(volume.read("c/from nfs").await.unwrap() == large);
        let part = volume.read_at("c/../c/./from nfs", 1000, (1 << 20) + 5).await.unwrap();
        assert!(part == large[1000..][..(1 << 20) + 5]);
        for (path, handle) in mount.files(mount.root()).await {
            let ours = volume.metadata(path.to_str().unwrap()).await.unwrap();
            let theirs = mount.stat(&handle).await.unwrap().obj_attributes;
            let modified = ours.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap();
            assert_eq!(
                (ours.inode, ours.size, ours.mode, ours.uid, ours.gid, modified.subsec_nanos()),
                (
                    theirs.fileid,
                    theirs.size,
                    theirs.mode,
                    theirs.uid,
                    theirs.gid,
                    theirs.mtime.nseconds
                )
            );
        }
        let owned = volume.metadata("a/b/large").await.unwrap();
        assert_eq!((owned.uid, owned.gid, owned.mode), (7, 8, 0o644));
        let entries = volume.list("a").await.unwrap();
        let entries: Vec<_> = entries.iter().map(|it| (&it.name[..], it.metadata.kind)).collect();
        assert_eq!(entries, [(&b"b"[..], FileKind::Directory), (b"short", FileKind::File)]);

        for file in ["a/b/large", "a/short", "c/from nfs"] {
            volume.remove_file(file).await.unwrap();
        }
        for directory in ["a/b", "a", "c"] {
            volume.remove_dir(directory).await.unwrap();
        }
        assert!(mount.tree(mount.root()).await.is_empty());
        assert_eq!(volume.list("/").await.unwrap(), []);
    });
}

#[test]
fn a_volume_keeps_its_limits_and_says_why_not() {
    let cluster = Cluster::found(4, QUICK);
    Runtime::new().unwrap().block_on(async {
        let client = cluster.client();
        let volume = client.volume("volume");
        assert_eq!(volume.metadata("").await.unwrap().kind, FileKind::Directory);
        try_join_all([(); 3].map(|()| volume.create_dir_all("a/b"))).await.unwrap();
        volume.write("a/file", "text").await.unwrap();

        assert_eq!(why(client.volume("other").read("a/file").await), NotFound);
        assert_eq!(why(volume.write("missing/file", "").await), NotFound);
        assert_eq!(why(volume.create_dir("a").await), AlreadyExists);
        assert_eq!(why(volume.write("a", "").await), AlreadyExists);
        assert_eq!(why(volume.create_dir_all("a/file").await), NotADirectory);
        assert_eq!(why(volume.list("a/file").await), NotADirectory);
        assert_eq!(why(volume.remove_dir("a/file").await), NotADirectory);
        assert_eq!(why(volume.read("a").await), IsADirectory);
        assert_eq!(why(volume.remove_file("a/b").await), IsADirectory);
        assert_eq!(why(volume.remove_dir("a").await), NotEmpty);
        assert_eq!(why(volume.remove_dir("/").await), Invalid);
        assert_eq!(why(volume.rename("a", "a/b/c").await), Invalid);
        assert_eq!(why(volume.write("nul\0", "").await), Invalid);
        assert_eq!(why(volume.write("n".repeat(256), "").await), NameTooLong);
        assert_eq!(why(volume.read("a/".repeat(2049)).await), NameTooLong);
        assert_eq!(why(volume.as_user(7, 7).write("a/file", "mine").await), PermissionDenied);
        assert_eq!(why(volume.write_at("a/file", u64::MAX, "far").await), TooLarge);
        assert!(matches!(client.volume("").list("").await, Err(Error::InvalidInput(_))));

        // A sparse file costs its writer nothing, and must not fill a reader's memory.
        volume.write_at("a/file", MAX_READ_BYTES, "end").await.unwrap();
        assert_eq!(why(volume.read("a/file").await), TooLarge);
        assert_eq!(volume.read_at("a/file", MAX_READ_BYTES - 1, 9).await.unwrap(), "\0end");
        assert_eq!(volume.read_at("a/file", u64::MAX, u64::MAX).await.unwrap(), "");

        // One more than a page of a listing holds.
        let names: Vec<_> = (0..2049).map(|number| format!("{number:04}")).collect();
        let long = client.volume("long");
        for names in names.chunks(256) {
            try_join_all(names.iter().map(|name| long.create_dir(name))).await.unwrap();
        }
        assert!(long.list("").await.unwrap().into_iter().map(|entry| entry.name).eq(names));
    });
}

#[test]
fn a_read_of_several_steps_never_splices_two_versions() {
    let cluster = Cluster::found(4, QUICK);
    Runtime::new().unwrap().block_on(async {
        let volume = cluster.client().volume("volume");
        // Each write is one step, and changes the bytes on both sides of where a read's first step ends.
        let boundary = 1 << 20;
        volume.write("file", vec![0; boundary + 1]).await.unwrap();
        let write = async {
            for version in (0..=u8::MAX).cycle() {
                volume.write_at("file", boundary as u64 - 1, vec![version; 2]).await.unwrap();
            }
        };
        let read = async {
            for _ in 0..8 {
                match volume.read("file").await {
                    Ok(bytes) => assert_eq!(bytes[boundary - 1], bytes[boundary]),
                    failed => assert_eq!(why(failed), ChangedMeanwhile),
                }
            }
        };
        tokio::select! { () = write => {}, () = read => {} }
    });
}
