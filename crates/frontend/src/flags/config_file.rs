//! `--config FILE`: flags in the format of Debian's /etc/memcached.conf.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use mica_base::text_file::{Error, TextFile};

/// Puts each file's flags in the place of the `--config` that names it.
pub fn expand(
    words: impl IntoIterator<Item = impl Into<OsString>>,
) -> Result<Vec<OsString>, Error> {
    let mut words = words.into_iter().map(Into::<OsString>::into);
    let mut expanded = Vec::new();
    while let Some(word) = words.next() {
        let path = match word.as_bytes().strip_prefix(b"--config") {
            Some([]) => words.next(),
            Some([b'=', path @ ..]) => Some(OsStr::from_bytes(path).into()),
            _ => None,
        };
        match path {
            Some(path) => expanded.extend(flags(&TextFile::read(path.as_ref())?)?),
            None => expanded.push(word),
        }
    }
    Ok(expanded)
}

fn flags(file: &TextFile) -> Result<Vec<OsString>, Error> {
    let mut flags = Vec::new();
    for line in file.lines() {
        if !line.text.starts_with('-') {
            // The service manager keeps the log. Any other such line gets a stray word's warning.
            flags.extend((!line.text.starts_with("logfile")).then(|| line.text.into()));
            continue;
        }
        let words =
            shlex::split(line.text).ok_or_else(|| file.error(line, "a quote is not closed"))?;
        // It keeps the process too.
        let daemon = words.first().is_some_and(|flag| flag == "-d");
        flags.extend(words.into_iter().skip(daemon.into()).map(OsString::from));
    }
    Ok(flags)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(content: &str) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        let path = file.path().to_str().unwrap();
        let words =
            expand(["micad", "--config", path, "-m1"]).map_err(|error| error.to_string())?;
        let joined = expand(["micad", &format!("--config={path}"), "-m1"]).unwrap();
        assert_eq!(words, joined);
        Ok(words.join("|".as_ref()).into_string().unwrap())
    }

    #[test]
    fn a_files_flags_stand_in_its_place() {
        let content = "# memory\r\n-d\r\nlogfile /var/log/x\r\n-m 64 # MiB\r\n--dpdk '-l 0'";
        assert_eq!(expanded(content).unwrap(), "micad|-m|64|--dpdk|-l 0|-m1");
    }

    #[test]
    fn a_line_that_is_not_a_flag_stays_one_word() {
        assert_eq!(expanded("don't -d").unwrap(), "micad|don't -d|-m1");
    }

    #[test]
    fn an_open_quote_is_named() {
        assert!(expanded("-m 64\n-Y 'users").unwrap_err().contains("line 2"));
    }
}
