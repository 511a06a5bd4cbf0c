//! Reads the values of memcached's flags as its `atoi` does: as far as they make sense.
//!
//! Whatever is not read as it is written leaves a notice that says how it was read.

use std::fmt::Display;

use super::values::size_bytes;

const MIB: usize = 1 << 20;
const MAX_MEMORY_BYTES: usize = 64 << 40;
const MAX_THREADS: u32 = 256;

/// One line for each flag that was sloppy or has no effect, to be logged as warnings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notices(pub Vec<String>);

impl Notices {
    pub fn add(&mut self, notice: impl Into<String>) {
        self.0.push(notice.into());
    }

    pub fn log(&self) {
        self.0.iter().for_each(|notice| log::warn!("{notice}"));
    }

    pub fn number(&mut self, flag: &str, text: &str) -> i32 {
        let number = leading_number(text, 10);
        if text.trim().parse() != Ok(number) {
            self.read_as(flag, text, number);
        }
        number
    }

    pub fn count(&mut self, flag: &str, text: &str) -> Result<u32, String> {
        let count = u32::try_from(self.number(flag, text)).ok();
        let count = count.filter(|&count| count > 0);
        count.ok_or_else(|| format!("{flag} {text}: expected a whole number above 0"))
    }

    pub fn threads(&mut self, text: &str) -> Result<u32, String> {
        let threads = self.count("-t", text)?;
        if threads > MAX_THREADS {
            self.read_as("-t", text, format_args!("{MAX_THREADS}, the most"));
        }
        Ok(threads.min(MAX_THREADS))
    }

    /// memcached's 0 is off, which is `None`, and its -1 is any free port, which is 0.
    pub fn port(&mut self, flag: &str, text: &str) -> Result<Option<u16>, String> {
        match self.number(flag, text) {
            0 => Ok(None),
            -1 => Ok(Some(0)),
            port @ 1..=65535 => Ok(Some(port as u16)),
            _ => Err(format!(
                "{flag} {text}: expected a port up to 65535, 0 for none or -1 for any"
            )),
        }
    }

    /// memcached checks no range for `-U`, and the C library keeps the low 16 bits.
    pub fn udp_port(&mut self, text: &str) -> Result<Option<u16>, String> {
        match leading_number(text, 10) {
            wide @ 65536.. => {
                self.read_as("-U", text, wide as u16);
                Ok(Some(wide as u16))
            }
            _ => self.port("-U", text),
        }
    }

    /// The kernel takes a negative backlog for its greatest.
    pub fn backlog(&mut self, text: &str) -> u32 {
        u32::try_from(self.number("-b", text)).unwrap_or(i32::MAX as u32)
    }

    pub fn file_mode(&mut self, text: &str) -> u32 {
        let mode = leading_number(text, 8) as u32 & 0o777;
        if u32::from_str_radix(text, 8) != Ok(mode) {
            self.read_as("-a", text, format_args!("{mode:03o}"));
        }
        mode
    }

    pub fn item_bytes(&mut self, text: &str) -> Result<usize, String> {
        let allowed = |bytes: &usize| (1 << 10..=1 << 30).contains(bytes);
        if let Some(bytes) = size_bytes(text, 1).filter(allowed) {
            return Ok(bytes);
        }
        let unit_bytes = match text.bytes().last() {
            Some(b'k' | b'K') => 1 << 10,
            Some(b'm' | b'M') => 1 << 20,
            _ => 1,
        };
        let bytes = usize::try_from(leading_number(text, 10).wrapping_mul(unit_bytes)).ok();
        let bytes = bytes.filter(allowed);
        let bytes = bytes.ok_or_else(|| format!("-I {text}: expected a size from 1k to 1024m"))?;
        self.read_as("-I", text, format_args!("{bytes} bytes"));
        Ok(bytes)
    }

    pub fn memory_bytes(&mut self, text: &str) -> Result<usize, String> {
        // With less than 2 MiB, `-m 1024k` could not hold the usual largest item.
        let least_bytes = if text.ends_with(['k', 'K']) { 2 } else { 1 } * MIB;
        let allowed = |bytes: &usize| (least_bytes..=MAX_MEMORY_BYTES).contains(bytes);
        if let Some(bytes) = size_bytes(text, MIB).filter(allowed) {
            return Ok(bytes);
        }
        let (bytes, remark) = match usize::try_from(leading_number(text, 10)) {
            Ok(0) => {
                return Err(format!(
                    "-m {text}: expected a number of MiB, or a size such as 4g"
                ));
            }
            Ok(mebibytes) if mebibytes <= MAX_MEMORY_BYTES / MIB => (mebibytes * MIB, ""),
            // memcached takes it for a limit that is never reached.
            _ => {
                let machine = nix::sys::sysinfo::sysinfo().map_err(|error| error.to_string())?;
                let bytes = machine.ram_total() as usize / MIB * MIB;
                (bytes, ", all of this machine's memory")
            }
        };
        self.read_as("-m", text, format_args!("{} MiB{remark}", bytes / MIB));
        Ok(bytes)
    }

    pub fn delimiter(&mut self, text: &[u8]) -> Result<u8, String> {
        let &first = text.first().ok_or("-D: expected a character")?;
        if text.len() > 1 {
            self.read_as("-D", &String::from_utf8_lossy(text), first.escape_ascii());
        }
        Ok(first)
    }

    fn read_as(&mut self, flag: &str, text: &str, meaning: impl Display) {
        self.add(format!("{flag}: {text:?} is read as {meaning}"));
    }
}

/// C's `strtol`, cut to an `int`: a sign and digits up to the first other character, or else 0.
fn leading_number(text: &str, radix: u32) -> i32 {
    let text = text.trim_start();
    let sign = if text.starts_with('-') { -1 } else { 1 };
    let digits = text.strip_prefix(['-', '+']).unwrap_or(text).chars();
    let digits = digits.map_while(|digit| digit.to_digit(radix));
    digits.fold(0_i64, |number, digit| {
        let shifted = number.saturating_mul(radix.into());
        shifted.saturating_add(sign * i64::from(digit))
    }) as i32
}
