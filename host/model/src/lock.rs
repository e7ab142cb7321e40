//! Locks that clients take on ranges of numbers: the shapes of their route, and its rules, which are
//! those of `fcntl`.

use serde::{Deserialize, Serialize};

/// What is asked of a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    Shared,
    Exclusive,
    Unlock,
    /// Extends all that the owner has.
    Renew,
}

/// The body of `POST S/locks/{name}`. The range is from `start` up to, but without, `end`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub owner: String,
    pub mode: Mode,
    #[serde(default)]
    pub start: u64,
    pub end: Option<u64>,
    pub ttl_ms: Option<u64>,
    #[serde(default)]
    pub wait_ms: u64,
    /// Only says whether it would be granted.
    #[serde(default)]
    pub test: bool,
    /// It is refused if the owner's ranges were set with a higher one, so a late request does no harm.
    #[serde(default)]
    pub serial: u64,
    /// It is refused unless the owner has some of the lock, so a lease cannot lapse unnoticed.
    #[serde(default)]
    pub if_held: bool,
}

/// A range that an owner has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub owner: String,
    pub mode: Mode,
    pub start: u64,
    pub end: Option<u64>,
    pub expires_at_ms: u64,
    pub serial: u64,
}

/// The reply to a [`Request`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub granted: bool,
    /// Whether the owner has any of the lock now.
    pub held: bool,
    /// Who is in the way.
    pub blocker: Option<Hold>,
}

impl Request {
    /// One of the `holds` of a lock that is in the way.
    pub fn blocker<'a>(&self, holds: &'a [Hold]) -> Option<&'a Hold> {
        let excludes = |held| match self.mode {
            Mode::Exclusive => true,
            Mode::Shared => held == Mode::Exclusive,
            Mode::Unlock | Mode::Renew => false,
        };
        holds.iter().find(|it| it.owner != self.owner && self.overlaps(it) && excludes(it.mode))
    }

    /// Does what is asked to the `holds` of a lock, unless one is in the way.
    pub fn apply_to(&self, holds: &mut Vec<Hold>, expires_at_ms: u64) -> Reply {
        let blocker = self.blocker(holds).cloned();
        if blocker.is_none() && !self.test {
            let mut own: Vec<_> = holds.extract_if(.., |hold| hold.owner == self.owner).collect();
            if self.mode != Mode::Renew {
                self.set_range(&mut own);
            }
            if self.mode != Mode::Unlock {
                own.iter_mut().for_each(|hold| hold.expires_at_ms = expires_at_ms);
            }
            holds.extend(own);
        }
        let held = holds.iter().any(|hold| hold.owner == self.owner);
        Reply { granted: blocker.is_none() && (held || self.mode != Mode::Renew), held, blocker }
    }

    /// Replaces what the owner has of the range. Its holds stay in order, and are as few as can be.
    fn set_range(&self, own: &mut Vec<Hold>) {
        let Self { owner, mode, start, end, serial, .. } = self.clone();
        for old in own.extract_if(.., |hold| self.overlaps(hold)).collect::<Vec<_>>() {
            own.extend((old.start < start).then(|| Hold { end: Some(start), ..old.clone() }));
            let rest = end.filter(|&end| old.end.is_none_or(|old_end| end < old_end));
            own.extend(rest.map(|start| Hold { start, ..old }));
        }
        if mode != Mode::Unlock {
            own.push(Hold { owner, mode, start, end, expires_at_ms: 0, serial });
        }
        own.iter_mut().for_each(|hold| hold.serial = serial);
        own.sort_unstable_by_key(|hold| hold.start);
        own.dedup_by(|next, last| {
            let is_joined = (last.end, last.mode) == (Some(next.start), next.mode);
            last.end = if is_joined { next.end } else { last.end };
            is_joined
        });
    }

    fn overlaps(&self, hold: &Hold) -> bool {
        self.end.is_none_or(|end| hold.start < end) && hold.end.is_none_or(|end| self.start < end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_behave_as_a_lock_on_each_number_would() {
        const MODES: [Mode; 3] = [Mode::Shared, Mode::Exclusive, Mode::Unlock];
        let mut rng = fastrand::Rng::with_seed(1);
        // The last number stands for all above it.
        let (mut holds, mut model) = (Vec::new(), [[Mode::Unlock; 9]; 3]);
        for _ in 0..5_000 {
            let (who, mode, start) = (rng.usize(..3), MODES[rng.usize(..3)], rng.usize(..8));
            let end = rng.usize(start + 1..=9);
            let asked = Request {
                owner: who.to_string(),
                mode,
                start: start as u64,
                end: (end < 9).then_some(end as u64),
                ttl_ms: None,
                wait_ms: 0,
                test: false,
                serial: 0,
                if_held: false,
            };
            let others =
                (0..3).filter(|&it| it != who).flat_map(|it| model[it][start..end].to_vec());
            let clashes = |other| {
                ![mode, other].contains(&Mode::Unlock) && [mode, other] != [Mode::Shared; 2]
            };
            let is_blocked = others.into_iter().any(clashes);
            let reply = asked.apply_to(&mut holds, 1);
            assert_eq!((reply.granted, reply.blocker.is_some()), (!is_blocked, is_blocked));
            if !is_blocked {
                model[who][start..end].fill(mode);
            }
            assert_eq!(reply.held, model[who] != [Mode::Unlock; 9]);
            let mut seen = [[Mode::Unlock; 9]; 3];
            for Hold { owner, mode, start, end, .. } in &holds {
                seen[owner.parse::<usize>().unwrap()][*start as usize..end.unwrap_or(9) as usize]
                    .fill(*mode);
            }
            let runs = model.iter().flat_map(|row| row.chunk_by(|one, next| one == next));
            assert_eq!(
                (seen, holds.len()),
                (model, runs.filter(|run| run[0] != Mode::Unlock).count())
            );
        }
    }
}
