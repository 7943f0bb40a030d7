//! Writes frames to a capture file.

use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::time::Duration;

use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::error::{Error, Result};

/// Writes the frames in order, a microsecond apart.
pub(crate) fn save(path: &Path, frames: impl Iterator<Item = Vec<u8>>) -> Result<()> {
    write_frames(path, frames).map_err(|cause| Error::file(path, cause))
}

fn write_frames(
    path: &Path,
    frames: impl Iterator<Item = Vec<u8>>,
) -> Result<(), Box<dyn std::error::Error>> {
    let mut writer = PcapWriter::new(BufWriter::new(File::create(path)?))?;
    for (frame, number) in frames.zip(0..) {
        let time = Duration::from_micros(number);
        writer.write_packet(&PcapPacket::new(time, frame.len() as u32, &frame)?)?;
    }
    Ok(writer.flush()?)
}
