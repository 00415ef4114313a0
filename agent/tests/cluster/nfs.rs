//! Volumes, through `rota gateway --nfs`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{fs, thread};

use nfs3_client::nfs3_types::nfs3::nfsstat3::*;
use nfs3_client::nfs3_types::nfs3::*;
use nfs3_client::nfs3_types::xdr_codec::Pack;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rota_harness::nfs::{NfsGateway, place, source_tree, status};
use rota_harness::{Cluster, wait_until, whole_machine};
use tokio::runtime::Runtime;

const QUICK: &str = "min_epoch=100ms inactive_after=1000";

/// Runs rounds of `work` from before a member is replaced until after. With four, each is in the volume's group.
fn while_a_member_is_replaced(cluster: &mut Cluster, work: impl Fn(usize, &AtomicUsize) + Sync) {
    let (is_over, steps) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let load = scope.spawn(|| {
            (0..200)
                .take_while(|_| !is_over.load(Ordering::Relaxed))
                .for_each(|round| work(round, &steps))
        });
        wait_until("the copy to begin", || load.is_finished() || steps.load(Ordering::Relaxed) > 0);
        let joiner = cluster.admit();
        cluster.submit("revoke", &format!("--key {}", cluster.nodes[0].key));
        cluster.wait_for_member(0, None);
        cluster.nodes[joiner].wait_until_ready();
        assert!(!load.is_finished());
        is_over.store(true, Ordering::Relaxed);
    });
}

#[test]
fn a_source_tree_and_its_handles_outlast_a_replacement_and_a_restart_of_the_gateway() {
    let _machine = whole_machine();
    let (mut cluster, runtime, tree) =
        (Cluster::found(4, QUICK), Runtime::new().unwrap(), source_tree("dbft"));
    let gateway = NfsGateway::start(&cluster.rota, "");
    let large: Vec<u8> = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
    let handle =
        runtime.block_on(async { gateway.mount("/").await.put(Path::new("large"), &large).await });
    while_a_member_is_replaced(&mut cluster, |round, steps| {
        runtime.block_on(async {
            let (mut mount, top) = (gateway.mount("/").await, PathBuf::from(round.to_string()));
            for (path, bytes) in &tree {
                mount.put(&top.join(path), bytes).await;
                steps.fetch_add(1, Ordering::Relaxed);
            }
            let top = mount.directory(&top).await;
            assert!(mount.tree(top).await == tree);
        });
    });
    // Every quorum now has the newcomer.
    cluster.nodes[0].kill();
    cluster.nodes[1].kill();
    drop(gateway);
    let gateway = NfsGateway::start(&cluster.rota, "");
    runtime.block_on(async {
        let mut mount = gateway.mount("/0").await;
        assert!(mount.read(&handle).await == large);
        assert!(mount.tree(mount.root()).await == tree);
    });
}

#[test]
#[ignore = "it needs libnfs's tools"]
fn libnfs_copies_a_source_tree_in_lists_it_and_reads_it_while_a_member_is_replaced() {
    let _machine = whole_machine();
    let (mut cluster, runtime, tree) =
        (Cluster::found(4, QUICK), Runtime::new().unwrap(), source_tree("dbft"));
    let gateway = NfsGateway::start(&cluster.rota, "");
    let url = |path: &Path| {
        format!(
            "nfs://127.0.0.1/{}?version=3&nfsport={1}&mountport={1}",
            path.display(),
            gateway.port
        )
    };
    let run = |tool: &str, arguments: &[&str]| {
        let output = Command::new(tool).args(arguments).current_dir("../dbft").output().unwrap();
        assert!(output.status.success(), "{tool} {arguments:?}: {output:?}");
        output.stdout
    };
    while_a_member_is_replaced(&mut cluster, |round, steps| {
        let (mut mount, top) =
            (runtime.block_on(gateway.mount("/")), PathBuf::from(round.to_string()));
        for (path, _) in &tree {
            // None of the tools makes a directory.
            runtime.block_on(mount.directory(top.join(path).parent().unwrap()));
            run("nfs-cp", &[path.to_str().unwrap(), &url(&top.join(path))]);
            steps.fetch_add(1, Ordering::Relaxed);
        }
        let listing = String::from_utf8(run("nfs-ls", &["-R", &url(&top)])).unwrap();
        assert_eq!(listing.lines().filter(|line| line.starts_with('-')).count(), tree.len());
        for (path, bytes) in &tree {
            assert!(
                listing.contains(&format!(" {} {}\n", bytes.len(), path.display())),
                "{listing}"
            );
            assert!(run("nfs-cat", &[&url(&top.join(path))]) == *bytes, "{path:?}");
        }
    });
}

#[test]
fn each_procedure_does_its_part_and_says_why_not() {
    let cluster = Cluster::found(4, QUICK);
    cluster.add_client("reader", "reader");
    let gateways = ["", "--profile reader.toml", "--volume other"]
        .map(|flags| NfsGateway::start(&cluster.rota, flags));
    Runtime::new().unwrap().block_on(async {
        let mut mount = gateways[0].mount("/").await;
        let (root, file) = (mount.root(), mount.put(Path::new("a/file"), b"0123456789").await);
        let (a, noon) = (
            mount.directory(Path::new("a")).await,
            nfstime3 { seconds: 1_700_000_000, nseconds: 5 },
        );

        let new_attributes = sattr3 {
            mode: Nfs3Option::Some(0o444),
            size: Nfs3Option::Some(4),
            mtime: set_mtime::SET_TO_CLIENT_TIME(noon),
            ..sattr3::default()
        };
        let change = SETATTR3args { object: file.clone(), new_attributes, guard: Nfs3Option::None };
        let done = mount.0.setattr(&change).await.unwrap().unwrap().obj_wcc;
        let (before, after) = (done.before.unwrap(), done.after.unwrap());
        assert_eq!(
            (before.size, after.size, after.mode, after.mtime, after.uid),
            (10, 4, 0o444, noon, 65_534)
        );
        assert_eq!(
            status(
                mount
                    .0
                    .setattr(&SETATTR3args { guard: Nfs3Option::Some(noon), ..change })
                    .await
                    .unwrap()
            ),
            NFS3ERR_NOT_SYNC
        );
        assert_eq!(
            mount
                .0
                .access(&ACCESS3args { object: file.clone(), access: 63 })
                .await
                .unwrap()
                .unwrap()
                .access,
            ACCESS3_READ
        );
        assert_eq!(mount.write(&file, 6, b"x").await, NFS3_OK);
        mount
            .0
            .commit(&COMMIT3args { file: file.clone(), offset: 0, count: 0 })
            .await
            .unwrap()
            .unwrap();
        assert_eq!(mount.read(&file).await, b"0123\0\0x");

        let symlink = symlinkdata3 {
            symlink_attributes: sattr3::default(),
            symlink_data: b"a/file".to_vec().into(),
        };
        let symlink = mount
            .0
            .symlink(&SYMLINK3args { where_: place(&root, "soft"), symlink })
            .await
            .unwrap()
            .unwrap()
            .obj
            .unwrap();
        assert_eq!(
            mount.0.readlink(&READLINK3args { symlink }).await.unwrap().unwrap().data.as_ref(),
            b"a/file"
        );
        let link = LINK3args { file: file.clone(), link: place(&root, "hard") };
        assert_eq!(mount.0.link(&link).await.unwrap().unwrap().file_attributes.unwrap().nlink, 2);
        assert_eq!(status(mount.0.link(&link).await.unwrap()), NFS3ERR_EXIST);
        let rmdir = RMDIR3args { object: place(&root, "a") };
        assert_eq!(status(mount.0.rmdir(&rmdir).await.unwrap()), NFS3ERR_NOTEMPTY);
        let rename = RENAME3args { from: place(&a, "file"), to: place(&root, "moved") };
        for expected in [NFS3_OK, NFS3ERR_NOENT] {
            assert_eq!(status(mount.0.rename(&rename).await.unwrap()), expected);
        }
        mount.0.rmdir(&rmdir).await.unwrap().unwrap();
        mount.0.remove(&REMOVE3args { object: place(&root, "hard") }).await.unwrap().unwrap();
        assert_eq!(status(mount.stat(&a).await), NFS3ERR_STALE);
        let list = READDIR3args {
            dir: root.clone(),
            cookie: 0,
            cookieverf: Default::default(),
            count: 4096,
        };
        let entries = mount.0.readdir(&list).await.unwrap().unwrap().reply.entries.0;
        assert_eq!(
            entries.iter().map(|entry| entry.name.as_ref()).collect::<Vec<_>>().join(&b' '),
            b". .. soft moved"
        );
        assert_eq!(
            status(mount.0.readdir(&READDIR3args { count: 100, ..list }).await.unwrap()),
            NFS3ERR_TOOSMALL
        );
        let usage = mount.0.fsstat(&root.clone().into()).await.unwrap().unwrap();
        assert_eq!((usage.tfiles - usage.ffiles, usage.tbytes - usage.fbytes), (2, 7));

        let longest =
            mount.0.pathconf(&root.clone().into()).await.unwrap().unwrap().name_max as usize;
        let sizes = mount.0.fsinfo(&root.clone().into()).await.unwrap().unwrap();
        for (bytes, expected) in [(longest, NFS3_OK), (longest + 1, NFS3ERR_NAMETOOLONG)] {
            let create = CREATE3args {
                where_: place(&root, "n".repeat(bytes)),
                how: createhow3::EXCLUSIVE(createverf3([1; 8])),
            };
            let created = mount.0.create(&create).await.unwrap();
            if let Nfs3Result::Ok(file) = &created {
                assert_eq!(file.obj_attributes.clone().unwrap().mode, 0o600);
            }
            assert_eq!(status(created), expected);
        }
        assert_eq!(mount.write(&file, sizes.maxfilesize, b"x").await, NFS3ERR_FBIG);
        let fifo = MKNOD3args {
            where_: place(&root, "fifo"),
            what: mknoddata3::NF3FIFO(sattr3::default()),
        };
        assert_eq!(status(mount.0.mknod(&fifo).await.unwrap()), NFS3ERR_PERM);

        let mut reader = gateways[1].mount("/").await;
        assert_eq!(
            (reader.read(&file).await.len(), reader.write(&file, 0, b"x").await),
            (7, NFS3ERR_ROFS)
        );
        let access = ACCESS3args { object: root.clone(), access: 63 };
        let granted = reader.0.access(&access).await.unwrap().unwrap().access;
        assert_eq!(granted, ACCESS3_READ | ACCESS3_LOOKUP);
        assert_eq!(status(gateways[2].mount("/").await.stat(&file).await), NFS3ERR_STALE);
    });
    assert_eq!(cluster.rota.ok("locate volume default").lines().count(), 4);
    fs::write(cluster.path("token"), "a".repeat(32)).unwrap();
    cluster.rota.fails("gateway --nfs 127.0.0.1:0 --token-file token", 2, "--insecure");
}

fn call(xid: u32, procedure: u32, arguments: &impl Pack) -> Vec<u8> {
    let mut record =
        [xid, 0, 2, PROGRAM, VERSION, procedure, 0, 0, 0, 0].map(u32::to_be_bytes).concat();
    arguments.pack(&mut record).unwrap();
    record
}

fn connect(gateway: &NfsGateway) -> TcpStream {
    TcpStream::connect(("127.0.0.1", gateway.port)).unwrap()
}

/// On a connection of its own.
fn exchange(gateway: &NfsGateway, record: &[u8]) -> Option<Vec<u8>> {
    exchange_on(&connect(gateway), record)
}

/// In two fragments. `None` if the connection is closed.
fn exchange_on(mut stream: &TcpStream, record: &[u8]) -> Option<Vec<u8>> {
    let (first, last) = record.split_at(record.len() / 2);
    let marks = [first.len() as u32, last.len() as u32 | 1 << 31].map(u32::to_be_bytes);
    stream.write_all(&[&marks[0], first, &marks[1], last].concat()).ok()?;
    let mut mark = [0; 4];
    stream.read_exact(&mut mark).ok()?;
    let mut reply = vec![0; (u32::from_be_bytes(mark) << 1 >> 1) as usize];
    stream.read_exact(&mut reply).ok().map(|()| reply)
}

#[test]
fn a_repeated_call_runs_once_and_a_malformed_one_harms_nothing() {
    let (cluster, runtime) = (Cluster::found(4, QUICK), Runtime::new().unwrap());
    let gateway = NfsGateway::start(&cluster.rota, "");
    let mut mount = runtime.block_on(gateway.mount("/"));
    let (root, file) = (mount.root(), runtime.block_on(mount.put(Path::new("file"), b"value")));
    let make = MKDIR3args { where_: place(&root, "once"), attributes: sattr3::default() };
    let stream = connect(&gateway);
    let statuses = [1, 1, 2].map(|xid| exchange_on(&stream, &call(xid, 9, &make)).unwrap()[27]);
    assert_eq!(statuses, [NFS3_OK, NFS3_OK, NFS3ERR_EXIST].map(|status| status as u8));

    let remove = RMDIR3args { object: place(&root, "once") };
    let statuses = [call(2, 13, &remove), call(2, 9, &make)]
        .map(|record| exchange_on(&stream, &record).unwrap()[27]);
    assert_eq!(statuses, [NFS3_OK, NFS3ERR_EXIST].map(|status| status as u8));

    // The same xid is another call if it comes from another port, or from another user.
    assert_eq!(exchange(&gateway, &call(2, 9, &make)).unwrap()[27], NFS3_OK as u8);
    let mut as_root = call(1, 9, &make);
    as_root.splice(24..32, [1u32, 20, 0, 0, 0, 0, 0].map(u32::to_be_bytes).concat());
    assert_eq!(exchange_on(&stream, &as_root).unwrap()[27], NFS3ERR_EXIST as u8);

    let samples = [
        call(3, 9, &make),
        call(3, 6, &READ3args { file: file.clone(), offset: 0, count: 9 }),
        call(
            3,
            7,
            &WRITE3args {
                file,
                offset: 0,
                count: 1,
                stable: stable_how::FILE_SYNC,
                data: vec![1].into(),
            },
        ),
        call(3, 14, &RENAME3args { from: place(&root, "a"), to: place(&root, "b") }),
        call(
            3,
            17,
            &READDIRPLUS3args {
                dir: root.clone(),
                cookie: 0,
                cookieverf: Default::default(),
                dircount: 999,
                maxcount: 999,
            },
        ),
    ];
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let mut is_answered = |sample: &Vec<u8>| {
        let (mut record, at) = (sample.clone(), 4 * rng.random_range(1..sample.len() / 4));
        record[at..at + 4].copy_from_slice(
            &[rng.random_range(0..24), u32::MAX, rng.random()][rng.random_range(0..3)]
                .to_be_bytes(),
        );
        exchange(&gateway, &record).is_some()
    };
    assert!(
        (300..500).contains(
            &samples.iter().cycle().take(500).filter(|sample| is_answered(sample)).count()
        )
    );
    assert_eq!(exchange(&gateway, &vec![0; 2 << 20]), None);
    assert_eq!(status(runtime.block_on(mount.stat(&root))), NFS3_OK);
    assert!(
        !fs::read_to_string(cluster.path(&format!("gateway-{}.log", gateway.port)))
            .unwrap()
            .contains("panicked")
    );
}
