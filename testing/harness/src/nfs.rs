//! A gateway that serves NFS, and a client of it.

use std::fs;
use std::path::{Path, PathBuf};

use nfs3_client::nfs3_types::nfs3::*;
use nfs3_client::nfs3_types::xdr_codec::Opaque;
use nfs3_client::tokio::{TokioConnector, TokioIo};
use nfs3_client::{Nfs3Connection, Nfs3ConnectionBuilder};
use tokio::net::TcpStream;

use crate::{Process, Rota, files_under, free_port, wait_until};

pub struct NfsGateway {
    pub port: u16,
    _process: Process,
}

impl NfsGateway {
    pub fn start(rota: &Rota, flags: &str) -> Self {
        let port = free_port();
        let log = format!("gateway-{port}.log");
        let mut process =
            rota.spawn(&format!("gateway --nfs 127.0.0.1:{port} --timeout 60s {flags}"), &log);
        wait_until("the gateway", || {
            let log = fs::read_to_string(rota.dir.join(&log)).unwrap();
            assert!(!process.has_exited(), "{log}");
            log.contains("ready:")
        });
        Self { port, _process: process }
    }

    pub async fn mount(&self, path: &str) -> Mount {
        let builder = Nfs3ConnectionBuilder::new(TokioConnector, "127.0.0.1", path)
            .connect_from_privileged_port(false);
        Mount(builder.mount_port(self.port).nfs3_port(self.port).mount().await.unwrap())
    }
}

/// The files below a directory of this repository, by their paths within that.
pub fn source_tree(directory: &str) -> Vec<(PathBuf, Vec<u8>)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(directory);
    let read = |path: PathBuf| (path.strip_prefix(&root).unwrap().into(), fs::read(&path).unwrap());
    files_under(&root).into_iter().map(read).collect()
}

pub fn place(dir: &nfs_fh3, name: impl AsRef<Path>) -> diropargs3<'static> {
    diropargs3 {
        dir: dir.clone(),
        name: name.as_ref().as_os_str().as_encoded_bytes().to_vec().into(),
    }
}

pub fn status<T, E>(result: Nfs3Result<T, E>) -> nfsstat3 {
    match result {
        Nfs3Result::Ok(_) => nfsstat3::NFS3_OK,
        Nfs3Result::Err((status, _)) => status,
    }
}

pub struct Mount(pub Nfs3Connection<TokioIo<TcpStream>>);

impl Mount {
    pub fn root(&self) -> nfs_fh3 {
        self.0.root_nfs_fh3()
    }

    /// Makes those that are missing.
    pub async fn directory(&mut self, path: &Path) -> nfs_fh3 {
        let mut directory = self.root();
        for name in path {
            directory = match self
                .0
                .lookup(&LOOKUP3args { what: place(&directory, name) })
                .await
                .unwrap()
            {
                Nfs3Result::Ok(found) => found.object,
                Nfs3Result::Err(_) => {
                    let make = MKDIR3args {
                        where_: place(&directory, name),
                        attributes: sattr3::default(),
                    };
                    self.0.mkdir(&make).await.unwrap().unwrap().obj.unwrap()
                }
            };
        }
        directory
    }

    pub async fn put(&mut self, path: &Path, bytes: &[u8]) -> nfs_fh3 {
        let where_ =
            place(&self.directory(path.parent().unwrap()).await, path.file_name().unwrap());
        let create = CREATE3args { where_, how: createhow3::GUARDED(sattr3::default()) };
        let file = self.0.create(&create).await.unwrap().unwrap().obj.unwrap();
        for (index, piece) in bytes.chunks(1 << 20).enumerate() {
            assert_eq!(self.write(&file, (index as u64) << 20, piece).await, nfsstat3::NFS3_OK);
        }
        file
    }

    pub async fn write(&mut self, file: &nfs_fh3, offset: u64, bytes: &[u8]) -> nfsstat3 {
        let (file, count, data) = (file.clone(), bytes.len() as u32, Opaque::borrowed(bytes));
        status(
            self.0
                .write(&WRITE3args { file, offset, count, stable: stable_how::UNSTABLE, data })
                .await
                .unwrap(),
        )
    }

    pub async fn read(&mut self, file: &nfs_fh3) -> Vec<u8> {
        let mut bytes = Vec::new();
        loop {
            let read = READ3args { file: file.clone(), offset: bytes.len() as u64, count: 1 << 20 };
            let piece = self.0.read(&read).await.unwrap().unwrap();
            bytes.extend(piece.data.iter());
            if piece.eof {
                return bytes;
            }
        }
    }

    pub async fn stat(&mut self, file: &nfs_fh3) -> GETATTR3res {
        self.0.getattr(&file.clone().into()).await.unwrap()
    }

    /// Every file below a directory, sorted, from listings of a few entries each.
    pub async fn files(&mut self, below: nfs_fh3) -> Vec<(PathBuf, nfs_fh3)> {
        let (mut files, mut pages) = (Vec::new(), vec![(PathBuf::new(), below, 0)]);
        while let Some((path, dir, cookie)) = pages.pop() {
            let list = READDIRPLUS3args {
                dir: dir.clone(),
                cookie,
                cookieverf: Default::default(),
                dircount: 2048,
                maxcount: 2048,
            };
            let page = self.0.readdirplus(&list).await.unwrap().unwrap().reply;
            pages.extend(
                page.entries
                    .0
                    .last()
                    .filter(|_| !page.eof)
                    .map(|last| (path.clone(), dir, last.cookie)),
            );
            for entry in page.entries.0 {
                let (name, handle) =
                    (str::from_utf8(entry.name.as_ref()).unwrap(), entry.name_handle.unwrap());
                match entry.name_attributes.unwrap().type_ {
                    _ if matches!(name, "." | "..") => {}
                    ftype3::NF3DIR => pages.push((path.join(name), handle, 0)),
                    _ => files.push((path.join(name), handle)),
                }
            }
        }
        files.sort_by(|a, b| a.0.cmp(&b.0));
        files
    }

    pub async fn tree(&mut self, below: nfs_fh3) -> Vec<(PathBuf, Vec<u8>)> {
        let mut tree = Vec::new();
        for (path, file) in self.files(below).await {
            tree.push((path, self.read(&file).await));
        }
        tree
    }
}
