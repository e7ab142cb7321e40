//! STAMP's file of a maze: `d X Y Z` gives its size, `p` the two ends of a path, and `w` a wall.

use crate::grid::{Point, Size};
use std::collections::BTreeSet;
use std::fmt;

pub const MAX_PATHS: usize = 1 << 16;

#[derive(Debug, PartialEq)]
pub struct Maze {
    pub size: Size,
    pub paths: Vec<[Point; 2]>,
    pub walls: Vec<Point>,
}

enum Line {
    Blank,
    Size(Size),
    Path([Point; 2]),
    Wall(Point),
}

impl Line {
    fn parse(line: &str) -> Result<Self, String> {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        let Some(kind) = words.next() else { return Ok(Self::Blank) };
        let quote = |word: &str| format!("{:?}", word.chars().take(40).collect::<String>());
        let usage = match kind {
            "d" | "D" => "d X Y Z",
            "p" | "P" => "p X Y Z X Y Z",
            "w" | "W" => "w X Y Z",
            _ => return Err(format!("a line starts with d, p, w or #, not {}", quote(kind))),
        };
        let number = |word: &str| {
            word.parse().map_err(|_| format!("{} is not a whole number from 0", quote(word)))
        };
        match (&usage[..1], &words.take(7).map(number).collect::<Result<Vec<u32>, _>>()?[..]) {
            ("d", &[x, y, z]) => Size::new([x, y, z]).map(Self::Size),
            ("p", &[x, y, z, u, v, w]) => Ok(Self::Path([[x, y, z], [u, v, w]])),
            ("w", &[x, y, z]) => Ok(Self::Wall([x, y, z])),
            _ => Err(format!("write it as `{usage}`")),
        }
    }
}

impl Maze {
    /// Reads a file. An error names its line.
    pub fn parse(text: &str) -> Result<Self, String> {
        let ending = if text.contains('\n') { '\n' } else { '\r' };
        let lines = || (1..).zip(text.split(ending).map(Line::parse));
        let at = |number: u64, cause: String| format!("line {number}: {cause}");
        let mut found = None;
        for (number, line) in lines() {
            if let Line::Size(size) = line.map_err(|cause| at(number, cause))?
                && found.replace(size).is_some()
            {
                return Err(at(number, "the size is given twice".into()));
            }
        }
        let size = found.ok_or("no line gives the size, as in `d 32 32 3`")?;
        let mut maze = Self { size, paths: Vec::new(), walls: Vec::new() };
        for (number, line) in lines() {
            maze.add(line?).map_err(|cause| at(number, cause))?;
        }
        Ok(maze)
    }

    fn add(&mut self, line: Line) -> Result<(), String> {
        let inside = |point: Point| match self.size.contains(point) {
            true => Ok(point),
            false => Err(format!("{point:?} is outside the grid of {:?}", self.size.sides())),
        };
        match line {
            Line::Path(_) if self.paths.len() == MAX_PATHS => {
                return Err(format!("a maze has at most {MAX_PATHS} paths"));
            }
            Line::Path([from, to]) => self.paths.push([inside(from)?, inside(to)?]),
            Line::Wall(point) => self.walls.push(inside(point)?),
            Line::Blank | Line::Size(_) => {}
        }
        Ok(())
    }

    /// A maze with no walls, whose paths have random ends that all differ. The ends may take at
    /// most half of the cells.
    pub fn random(size: Size, paths: usize, seed: u64) -> Self {
        let (mut rng, mut used) = (fastrand::Rng::with_seed(seed), BTreeSet::new());
        let mut end = || loop {
            let point = size.sides().map(|side| rng.u32(..side));
            if used.insert(point) {
                return point;
            }
        };
        Self { size, paths: (0..paths).map(|_| [end(), end()]).collect(), walls: Vec::new() }
    }
}

impl fmt::Display for Maze {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = |[x, y, z]: Point| format!("{x} {y} {z}");
        writeln!(out, "d {}", words(self.size.sides()))?;
        for &[from, to] in &self.paths {
            writeln!(out, "p {} {}", words(from), words(to))?;
        }
        self.walls.iter().try_for_each(|&wall| writeln!(out, "w {}", words(wall)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn maze(seed: u64) -> Maze {
        Maze { walls: vec![[8, 0, 1]], ..Maze::random(Size::new([9, 7, 2]).unwrap(), 6, seed) }
    }

    #[test]
    fn a_maze_is_read_back_whatever_its_line_ends_spacing_and_comments() {
        let mut rng = fastrand::Rng::with_seed(1);
        for seed in 0..100 {
            let ending = rng.choice(["\n", "\r\n", "\r", "\n\n", " # p 1\n"]).unwrap();
            let gap = rng.choice([" ", "\t", "   "]).unwrap();
            let saved = maze(seed).to_string().replace(' ', gap).replace('\n', ending);
            assert_eq!(Maze::parse(&saved), Ok(maze(seed)));
        }
    }

    #[test]
    fn a_damaged_line_is_named() {
        let (mut rng, clean) = (fastrand::Rng::with_seed(2), maze(0).to_string());
        let faults = [
            "p 1 1 1",
            "p 9 0 0 1 1 1",
            "w 0 0 2",
            "w -1 0 0",
            "w 1 1 1 1",
            "é",
            "d 2 2 2",
            "d 0 1 1",
        ];
        for _ in 0..200 {
            let (mut lines, at) = (Vec::from_iter(clean.lines()), rng.usize(1..8));
            lines[at] = rng.choice(faults).unwrap();
            let error = Maze::parse(&lines.join("\r\n")).unwrap_err();
            assert!(error.starts_with(&format!("line {}: ", at + 1)), "{error}");
        }
    }

    #[test]
    fn any_text_gives_a_maze_with_all_inside_it_or_an_error() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..5_000 {
            let pieces = ["\nd", "\nw", " 1 1 1", " 2 2 2", " 0 0 0", " 4294967295", "#", "é"];
            let text: String = (0..rng.usize(..7)).map(|_| rng.choice(pieces).unwrap()).collect();
            if let Ok(maze) = Maze::parse(&text) {
                assert!(maze.walls.iter().all(|&wall| maze.size.contains(wall)), "{text:?}");
            }
        }
    }
}
