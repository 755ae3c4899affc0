//! The file operations that the log uses, behind a trait so that tests can lose what was not
//! synced.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::Arc,
};

use rustix::{fs::FallocateFlags, io::Errno};

/// One folder. Creating, renaming and removing are durable only after [`Disk::sync`].
pub trait Disk: Send + Sync {
    /// Makes a file of `length` zeros, in place of any that has this name.
    fn create(&self, name: &str, length: u64) -> io::Result<Arc<dyn DiskFile>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>>;
    fn list(&self) -> io::Result<Vec<String>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// The room on its file system, if that is known.
    fn free_bytes(&self) -> Option<u64>;

    fn read_whole(&self, name: &str) -> io::Result<Vec<u8>> {
        let file = self.open(name)?;
        let length = usize::try_from(file.length()?).map_err(io::Error::other)?;
        let mut bytes = vec![0; length];
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Durably replaces a file. After a crash it holds either the old contents or the new.
    fn replace(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        let temporary = format!("{name}.new");
        let file = self.create(&temporary, contents.len() as u64)?;
        file.write_at(0, contents)?;
        file.sync()?;
        self.rename(&temporary, name)?;
        self.sync()
    }
}

/// An open file. Writes are durable only after [`DiskFile::sync`].
pub trait DiskFile: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Drops a range from the system's cache, if it can, so that the next read comes from the
    /// device.
    fn forget(&self, _offset: u64, _length: u64) {}
}

/// A folder of the real file system.
pub struct OsDisk(pub PathBuf);

impl Disk for OsDisk {
    fn create(&self, name: &str, length: u64) -> io::Result<Arc<dyn DiskFile>> {
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(self.0.join(name))?;

        // Reserving the space makes a full disk fail here, not in the middle of a batch.
        match rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, length) {
            Err(Errno::OPNOTSUPP | Errno::INVAL) => file.set_len(length)?,
            result => result?,
        }
        Ok(Arc::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let path = self.0.join(name);
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Arc::new(file))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.0)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.0.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        File::open(&self.0)?.sync_all()
    }

    fn free_bytes(&self) -> Option<u64> {
        let system = rustix::fs::statvfs(&self.0).ok()?;
        if system.f_blocks == 0 {
            return None;
        }
        Some(system.f_bavail.saturating_mul(system.f_frsize))
    }
}

impl DiskFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(into, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn forget(&self, offset: u64, length: u64) {
        let length = length.try_into().ok();
        let _ = rustix::fs::fadvise(self, offset, length, rustix::fs::Advice::DontNeed);
    }
}

/// `contents` followed by their CRC-32.
pub fn with_checksum(mut contents: Vec<u8>) -> Vec<u8> {
    contents.extend_from_slice(&crc32fast::hash(&contents).to_le_bytes());
    contents
}

/// What [`with_checksum`] was given, if that is intact.
pub fn verified(bytes: &[u8]) -> Option<&[u8]> {
    let (contents, checksum) = bytes.split_last_chunk()?;
    if crc32fast::hash(contents) != u32::from_le_bytes(*checksum) {
        return None;
    }
    Some(contents)
}
