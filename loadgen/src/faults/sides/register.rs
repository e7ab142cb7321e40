//! What a read of a value may give, when its one writer is also its one reader.

use anyhow::{Context, Result};

/// It starts with the value 0.
#[derive(Clone, Default)]
pub struct Register {
    current: u64,
    /// Writes of unknown outcome. Each may still take effect, once, even after later ones.
    doubtful: Vec<u64>,
}

impl Register {
    /// Notes how a write of `value` ended, and passes that on.
    pub fn write<T>(
        &mut self,
        value: u64,
        result: atoll_client::Result<T>,
    ) -> atoll_client::Result<T> {
        match &result {
            Ok(_) => self.set(value),
            Err(error) if error.may_have_committed() => self.doubt(value),
            Err(_) => {}
        }
        result
    }

    pub fn set(&mut self, value: u64) {
        self.current = value;
    }

    pub fn doubt(&mut self, value: u64) {
        self.doubtful.push(value);
    }

    /// Fails if a read could not have given `value`.
    pub fn read(&mut self, value: u64) -> Result<()> {
        if value != self.current {
            let at = self.doubtful.iter().position(|&doubtful| doubtful == value);
            let wrong = || format!("a read gave write {value}, but the latest is {}", self.current);
            self.current = self.doubtful.swap_remove(at.with_context(wrong)?);
        }
        Ok(())
    }
}

/// A number that is stored as decimal text.
pub fn number(bytes: &[u8]) -> Result<u64> {
    let text = String::from_utf8_lossy(bytes);
    text.parse().with_context(|| format!("a read gave {text:?}, which nobody wrote"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stale_or_invented_value_is_caught() {
        let mut register = Register::default();
        register.set(1);
        register.set(2);
        assert!(register.read(1).is_err() && register.read(3).is_err() && register.read(2).is_ok());
    }

    #[test]
    fn a_write_of_unknown_outcome_may_apply_late_but_not_twice() {
        let mut register = Register::default();
        register.doubt(1);
        register.set(2);
        assert!(register.read(1).is_ok() && register.read(2).is_err());
        register.set(3);
        assert!(register.read(1).is_err());
    }
}
