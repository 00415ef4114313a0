//! A disk: ext4 on a loop device.
//!
//! The device's backing file, its *image*, has what the file system has written out and nothing that
//! is only in the page cache. So a copy of the image is the disk as a power cut leaves it.

use std::fs;
use std::path::{Path, PathBuf};

use rota_harness::wait_until;

use crate::sandbox::{command, run};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// As ext4 is deployed. It forgives much: a sync of any file commits the one journal, and with it
    /// the names and sizes of all others. A large value bypasses the page cache, so that is all it
    /// lacks, and the engine's next sync would hide that the value had no sync of its own.
    Journal,
    /// Without a journal, and with a block for each inode, a sync saves only the file that it names.
    ///
    /// This suits only files of a few extents. A longer list of extents has a block of its own, which
    /// the unwritten inode of a removed file may claim too, and `e2fsck` then cuts the living file short.
    NoJournal,
}

impl Format {
    fn mkfs_flags(self) -> &'static str {
        match self {
            Self::Journal => "",
            // With either checksum, `e2fsck` trusts counts of unused inodes that no sync updates.
            Self::NoJournal => "-O ^has_journal,^metadata_csum,^uninit_bg -I 4096",
        }
    }

    /// ext4 is to write nothing unasked: neither on a timer, nor for a file that replaces another.
    fn mount_options(self) -> &'static str {
        match self {
            Self::Journal => "loop,noatime,noauto_da_alloc,commit=600",
            Self::NoJournal => "loop,noatime,noauto_da_alloc",
        }
    }
}

pub struct Device {
    /// It holds the mount point, the image `NAME.image` and its copy `NAME.cut`.
    dir: PathBuf,
    mount_point: String,
    name: String,
    format: Format,
}

impl Device {
    pub fn create(dir: &Path, mount_point: &str, format: Format) -> Self {
        let name = mount_point.replace('/', "-");
        let flags = "-q -b 4096 -N 8192 -E lazy_itable_init=0,lazy_journal_init=0";
        run(dir, &format!("mkfs.ext4 {flags} {} {name}.image 2G", format.mkfs_flags()));
        fs::create_dir_all(dir.join(mount_point)).unwrap();
        // The mount point may lie on another of these devices, and has to survive its cuts.
        run(dir, &format!("sync --file-system {mount_point}"));
        let device = Self { dir: dir.into(), mount_point: mount_point.into(), name, format };
        device.mount();
        device
    }

    fn mount(&self) {
        let Self { dir, mount_point, name, format } = self;
        run(
            dir,
            &format!("mount -t ext4 -o {} {name}.image {mount_point}", format.mount_options()),
        );
        // `e2fsck` puts there the files that had been removed, but whose inodes were not written since.
        run(dir, &format!("rm -rf {mount_point}/lost+found"));
        run(dir, &format!("sync --file-system {mount_point}"));
        // Or the image would grow with every block that was ever used, and each copy would take longer.
        run(dir, &format!("fstrim {mount_point}"));
    }

    /// Copies the image. The node has to be frozen.
    ///
    /// The kernel may still be writing on its behalf, and a copy across a write would mix two states
    /// of the disk. So it counts only if the device was idle from before it until after it.
    pub fn cut_power(&self) {
        let Self { dir, mount_point, name, .. } = self;
        let source =
            run(dir, &format!("findmnt --noheadings --output SOURCE --mountpoint {mount_point}"));
        let device = source.strip_prefix("/dev/").unwrap();
        wait_until("a copy of an idle device", || {
            completed_writes_if_idle(device).is_some_and(|before| {
                run(dir, &format!("cp --sparse=always {name}.image {name}.cut"));
                completed_writes_if_idle(device) == Some(before)
            })
        });
    }

    /// The node has to be dead.
    pub fn unmount(&self) {
        run(&self.dir, &format!("umount {}", self.mount_point));
    }

    /// Mounts the copy in place of the image, as a machine does that boots.
    pub fn restore_power(&self) {
        let Self { dir, name, format, .. } = self;
        run(dir, &format!("mv {name}.cut {name}.image"));
        if *format == Format::NoJournal {
            let output = command(dir, &format!("e2fsck -f -y {name}.image")).output().unwrap();
            // 1 says that it has made repairs. The bitmaps always need some.
            let is_sound = matches!(output.status.code(), Some(0 | 1));
            assert!(is_sound, "e2fsck of {name}: {}", String::from_utf8_lossy(&output.stdout));
        }
        self.mount();
    }
}

/// `None` while a request is in flight.
fn completed_writes_if_idle(device: &str) -> Option<u64> {
    const WRITES: usize = 4;
    const IN_FLIGHT: usize = 8;
    let stat = fs::read_to_string(format!("/sys/block/{device}/stat")).unwrap();
    let fields: Vec<u64> = stat.split_whitespace().map(|field| field.parse().unwrap()).collect();
    assert!(fields[0] > 0, "{device} keeps no statistics: its mount must have read from it");
    (fields[IN_FLIGHT] == 0).then_some(fields[WRITES])
}
