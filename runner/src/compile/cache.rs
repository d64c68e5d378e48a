//! Keeps cubins and listings between runs. It holds no verdicts: listings are checked every time.
//!
//! A cache that is missing, full or damaged only costs time.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use sha2::{Digest, Sha256};

use crate::device::Binary;

pub fn digest(parts: &[&[u8]]) -> String {
    let mut hasher = Sha256::new();
    for part in parts {
        hasher.update(part.len().to_le_bytes());
        hasher.update(part);
    }
    hasher.finalize()[..16].iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Clone, Debug)]
pub struct Cache {
    pub folder: PathBuf,
}

impl Cache {
    fn path(&self, key: &str, kind: &str) -> PathBuf {
        self.folder.join(&key[..2]).join(format!("{key}.{kind}"))
    }

    /// The file starts with a digest of its key and contents, which shows up any damage.
    fn write(&self, key: &str, kind: &str, contents: &[u8]) -> Option<()> {
        let path = self.path(key, kind);
        fs::create_dir_all(path.parent()?).ok()?;
        let mut file = tempfile::NamedTempFile::new_in(path.parent()?).ok()?;
        file.write_all(digest(&[key.as_bytes(), contents]).as_bytes()).ok()?;
        file.write_all(contents).ok()?;
        file.persist(path).ok().map(|_| ())
    }

    fn read(&self, key: &str, kind: &str) -> Option<Vec<u8>> {
        let bytes = fs::read(self.path(key, kind)).ok()?;
        let (seal, contents) = bytes.split_at_checked(key.len())?;
        (digest(&[key.as_bytes(), contents]).as_bytes() == seal).then(|| contents.to_vec())
    }

    pub fn keep_binary(&self, binary: &Binary) {
        self.write(&binary.digest, "cubin", &binary.cubin);
        self.write(&binary.digest, "ptx", binary.ptx.as_bytes());
    }

    /// The module whose cubin has this digest.
    pub fn binary(&self, digest: &str) -> Option<Binary> {
        let ptx = String::from_utf8(self.read(digest, "ptx")?).ok()?;
        Some(Binary::new(ptx, self.read(digest, "cubin")?)).filter(|binary| binary.digest == digest)
    }

    pub fn keep_listing(&self, key: &str, binary: &Binary, listing: &str) {
        self.write(key, "sass", format!("{}\n{listing}", binary.digest).as_bytes());
    }

    /// The digest of the cubin that holds a kernel, and the kernel's listing.
    pub fn listing(&self, key: &str) -> Option<(String, String)> {
        let text = String::from_utf8(self.read(key, "sass")?).ok()?;
        text.split_once('\n').map(|(digest, listing)| (digest.to_owned(), listing.to_owned()))
    }
}
