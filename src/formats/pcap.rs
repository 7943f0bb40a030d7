//! Frames as a capture file.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::error::{Error, Result};

/// Writes the frames in order, a microsecond apart.
pub(crate) fn save(path: &Path, frames: impl Iterator<Item = Vec<u8>>) -> Result<()> {
    let write = || -> Result<(), Box<dyn std::error::Error>> {
        let mut writer = PcapWriter::new(BufWriter::new(File::create(path)?))?;
        for (frame, number) in frames.zip(0..) {
            writer.write_packet(&PcapPacket::new(
                Duration::from_micros(number),
                frame.len() as u32,
                &frame,
            )?)?;
        }
        Ok(writer.flush()?)
    };
    write().map_err(|cause| Error::file(path, cause))
}
