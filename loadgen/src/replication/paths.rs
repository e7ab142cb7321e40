//! Checks labyrinth's answer. Which paths are taken depends on timing, so there is no one right one.

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use std::collections::HashSet;

type Point = [u32; 3];

/// `maze` is a generated file: its size, and then its paths. The benchmark's grid is so roomy that
/// over half of them must be routed.
pub fn check(maze: &str, answer: &Value) -> Result<()> {
    let numbers: Vec<u32> = maze.split_whitespace().filter_map(|word| word.parse().ok()).collect();
    let (size, ends) = numbers.as_chunks::<3>().0.split_first().context("the maze is empty")?;
    let paths: Vec<Option<Vec<Point>>> = serde_json::from_value(answer["paths"].clone())?;
    let routed = paths.iter().flatten().count();
    ensure!(2 * paths.len() == ends.len(), "it gave {} paths", paths.len());
    ensure!(2 * routed >= paths.len(), "it routed {routed} of {} paths", paths.len());
    let mut taken = HashSet::new();
    for (path, ends) in paths.iter().zip(ends.chunks(2)) {
        let Some(path) = path else { continue };
        ensure!(
            [path.first(), path.last()] == [ends.first(), ends.last()],
            "{ends:?} are not joined"
        );
        for step in path.windows(2) {
            let length: u32 = (0..3).map(|axis| step[0][axis].abs_diff(step[1][axis])).sum();
            ensure!(length == 1, "{step:?} is no unit step");
        }
        for cell in path {
            ensure!(cell.iter().zip(size).all(|(at, side)| at < side), "{cell:?} is outside");
            ensure!(taken.insert(cell), "{cell:?} is in two paths");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn each_kind_of_wrong_answer_is_caught() {
        let maze = "d 3 2 1\np 0 0 0 2 0 0\np 1 1 0 2 1 0\n";
        let verdict = |first: &[[u32; 2]]| {
            let first = Vec::from_iter(first.iter().map(|&[x, y]| [x, y, 0]));
            let answer = json!({"paths": [first, [[1, 1, 0], [2, 1, 0]]]});
            check(maze, &answer).map_or_else(|error| error.to_string(), |()| "right".into())
        };
        assert_eq!(verdict(&[[0, 0], [1, 0], [2, 0]]), "right");
        assert!(verdict(&[[0, 0], [1, 0]]).contains("not joined"));
        assert!(verdict(&[[0, 0], [2, 0]]).contains("no unit step"));
        assert!(verdict(&[[0, 0], [0, 1], [1, 1], [1, 0], [2, 0]]).contains("in two paths"));
        assert!(
            verdict(&[[0, 0], [0, 1], [0, 2], [0, 1], [0, 0], [1, 0], [2, 0]]).contains("outside")
        );
        assert!(check(maze, &json!({"paths": [null, null]})).is_err());
    }
}
