//! The file that is relayed, and the check of its copy.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::scratch::Scratch;
use crate::Progress;
use crate::cli::output::Output;
use crate::cli::progress::Bar;
use crate::error::{Error, ErrorKind, Result};

const BLOCK_BYTES: usize = 1 << 20;

pub struct Payload {
    pub path: PathBuf,
    /// Never 0.
    pub size: u64,
}

impl Payload {
    pub fn open(path: &Path) -> Result<Self> {
        let found = fs::metadata(path).map_err(failed("read", path))?;
        if !found.is_file() || found.len() == 0 {
            let fault = if found.is_file() { "it is empty" } else { "it is not a regular file" };
            let (path, next_step) = (path.display(), "name another, or none for random data");
            return Err(Error::invalid(format!(
                "cannot measure with {path}: {fault}; {next_step}"
            )));
        }
        Ok(Self { path: path.to_owned(), size: found.len() })
    }

    /// Random bytes, so that no disk or link gains by compressing them.
    pub fn generate(size: u64, scratch: &Scratch, output: Output) -> Result<Self> {
        let payload = Self { path: scratch.at("random.bin"), size };
        let unwritable = failed("write", &payload.path);
        let mut file = File::create(&payload.path).map_err(&unwritable)?;
        let mut block = vec![0; BLOCK_BYTES];
        payload.each_block(scratch, &Bar::new(output, "making data"), |_, length| {
            let block = &mut block[..length];
            getrandom::fill(block).map_err(|cause| Error::io("cannot make random data", cause))?;
            file.write_all(block).map_err(&unwritable)
        })?;
        // Otherwise its write-back would compete with the transfer for the disk.
        file.sync_all().map_err(unwritable)?;
        Ok(payload)
    }

    pub fn check_and_remove_copy(&self, folder: &Path, scratch: &Scratch) -> Result<()> {
        let copy = folder.join(self.path.file_name().unwrap_or_default());
        self.check_copy(&copy, scratch, Output { json: false, quiet: true })?;
        fs::remove_file(&copy).map_err(failed("remove", &copy))
    }

    /// Compares the bytes themselves, trusting nothing that the transfer said of them.
    fn check_copy(&self, copy: &Path, scratch: &Scratch, output: Output) -> Result<()> {
        let differs = |how: String| {
            let message = format!("the copy of {} differs {how}", self.path.display());
            Err(Error::new(ErrorKind::Changed, message))
        };
        let original = File::open(&self.path).map_err(failed("read", &self.path))?;
        let copied = File::open(copy).map_err(failed("read", copy))?;
        let size = copied.metadata().map_err(failed("read", copy))?.len();
        if size != self.size {
            return differs(format!("in size: {size} bytes for {}", self.size));
        }
        let (mut wanted, mut found) = (vec![0; BLOCK_BYTES], vec![0; BLOCK_BYTES]);
        self.each_block(scratch, &Bar::new(output, "checking the copy"), |offset, length| {
            let (wanted, found) = (&mut wanted[..length], &mut found[..length]);
            original.read_exact_at(wanted, offset).map_err(failed("read", &self.path))?;
            copied.read_exact_at(found, offset).map_err(failed("read", copy))?;
            if wanted == found {
                return Ok(());
            }
            let same = wanted.iter().zip(&*found).take_while(|(a, b)| a == b).count();
            differs(format!("at byte {}", offset + same as u64))
        })
    }

    /// Calls `visit` with the offset and length of each block.
    fn each_block(
        &self,
        scratch: &Scratch,
        bar: &Bar,
        mut visit: impl FnMut(u64, usize) -> Result<()>,
    ) -> Result<()> {
        (0..self.size).step_by(BLOCK_BYTES).try_for_each(|done| {
            scratch.check()?;
            bar.show(Progress::moving(done, self.size));
            visit(done, (self.size - done).min(BLOCK_BYTES as u64) as usize)
        })
    }
}

pub fn failed(verb: &str, path: &Path) -> impl Fn(io::Error) -> Error + use<> {
    let what = format!("cannot {verb} {}", path.display());
    move |cause| Error::io(&what, cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_with_one_wrong_or_extra_byte_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let (scratch, output) = (Scratch::new(folder.path()), Output { json: false, quiet: true });
        let payload = Payload::generate(BLOCK_BYTES as u64 + 9, &scratch, output).unwrap();
        let check = |bytes: &[u8]| {
            fs::write(scratch.at("copy"), bytes).unwrap();
            payload.check_copy(&scratch.at("copy"), &scratch, output).map_err(|e| e.to_string())
        };
        let mut bytes = fs::read(&payload.path).unwrap();
        assert_eq!(check(&bytes), Ok(()));
        assert!(check(&[&bytes[..], b"x"].concat()).unwrap_err().contains("in size"));
        bytes[BLOCK_BYTES + 8] ^= 1;
        assert!(check(&bytes).unwrap_err().ends_with("at byte 1048584"));
    }
}
