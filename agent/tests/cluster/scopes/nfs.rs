//! The procedures of NFS that reach a volume.

use std::path::Path;

use nfs3_client::nfs3_types::nfs3::*;
use rota_harness::nfs::{NfsGateway, place, status};

use super::Holder;

/// `files` has the handles of a file and a symbolic link, which [`Holder::Writes`] makes. They hold in every gateway.
pub async fn try_all(holder: Holder, gateway: &NfsGateway, files: &mut Option<[nfs_fh3; 2]>) {
    let mut mount = gateway.mount("/").await;
    let root = mount.root();
    let symlink = |name| SYMLINK3args {
        where_: place(&root, name),
        symlink: symlinkdata3 {
            symlink_attributes: sattr3::default(),
            symlink_data: b"target".to_vec().into(),
        },
    };
    if files.is_none() {
        let link = mount.0.symlink(&symlink("link")).await.unwrap().unwrap().obj.unwrap();
        *files = Some([mount.put(Path::new("over-nfs"), b"value").await, link]);
    }
    let [file, link] = files.clone().unwrap();
    let (dir, cookieverf) = (|| root.clone(), cookieverf3::default());

    /// Takes `ACCESS => PROCEDURE(ARGUMENTS),` for each call, and makes them in order.
    macro_rules! procedures {
        ($($access:literal => $procedure:ident($arguments:expr),)*) => {$(
            let is_refused = holder.refusal(concat!($access, ":volume:data")).is_some();
            let expected = if is_refused { nfsstat3::NFS3ERR_ACCES } else { nfsstat3::NFS3_OK };
            let found = status(mount.0.$procedure(&$arguments).await.unwrap());
            assert_eq!(found, expected, "{holder:?}: {}", stringify!($procedure));
        )*};
    }
    procedures! {
        "read" => getattr(GETATTR3args { object: file.clone() }),
        "read" => lookup(LOOKUP3args { what: place(&root, "over-nfs") }),
        "read" => access(ACCESS3args { object: file.clone(), access: ACCESS3_READ }),
        "read" => readlink(READLINK3args { symlink: link }),
        "read" => read(READ3args { file: file.clone(), offset: 0, count: 100 }),
        "read" => readdir(READDIR3args { dir: dir(), cookie: 0, cookieverf, count: 4096 }),
        "read" => readdirplus(READDIRPLUS3args { dir: dir(), cookie: 0, cookieverf, dircount: 4096, maxcount: 8192 }),
        "read" => fsstat(FSSTAT3args { fsroot: dir() }),
        "write" => setattr(SETATTR3args { object: file.clone(), new_attributes: sattr3::default(), guard: Nfs3Option::None }),
        "write" => write(WRITE3args { file: file.clone(), offset: 0, count: 1, stable: stable_how::FILE_SYNC, data: b"V".to_vec().into() }),
        "write" => create(CREATE3args { where_: place(&root, "new"), how: createhow3::GUARDED(sattr3::default()) }),
        "write" => symlink(symlink("soft")),
        "write" => link(LINK3args { file: file.clone(), link: place(&root, "hard") }),
        "write" => rename(RENAME3args { from: place(&root, "hard"), to: place(&root, "renamed") }),
        "write" => remove(REMOVE3args { object: place(&root, "renamed") }),
        "write" => mkdir(MKDIR3args { where_: place(&root, "directory"), attributes: sattr3::default() }),
        "write" => rmdir(RMDIR3args { object: place(&root, "directory") }),
    }
    // A client that was told that it may write would learn otherwise only when it closes the file.
    if holder != Holder::Elsewhere {
        let granted = mount.0.access(&ACCESS3args { object: file, access: ACCESS3_MODIFY }).await;
        assert_eq!(granted.unwrap().unwrap().access != 0, holder == Holder::Writes);
    }
}
