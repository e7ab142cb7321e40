//! STAMP's labyrinth: Lee routing on a shared grid, by default under snapshot isolation.
//!
//! Workers take paths from a shared queue. Routing one is a transaction that reads the whole grid
//! and writes the path's cells. Under `strict` it conflicts with every other path. Under
//! `snapshot` it conflicts only with those that write the same blocks, which is enough to keep two
//! paths out of one cell.

mod grid;
mod lee;
mod maze;

use atoll_sdk::Consistency::{Snapshot, Strict};
use atoll_sdk::{Consistency, Error, Job, Result, Text, Tx, WorkQueue, ensure};
use grid::{FREE, Grid, PIECE_BYTES, Point, RESERVED, Size, TAKEN};
use lee::Board;
use maze::{MAX_PATHS, Maze};
use serde::{Deserialize, Serialize};

/// The routes that worker 0 fetches at once.
const ROUTES_AT_ONCE: usize = 256;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Run {
    input: String,
    /// That of the routing: `snapshot` unless it is given.
    level: Option<Consistency>,
}

#[derive(Serialize)]
struct Routes {
    paths: Vec<Option<Vec<Point>>>,
}

fn pack(points: &[Point]) -> Vec<u8> {
    points.as_flattened().iter().flat_map(|coordinate| coordinate.to_le_bytes()).collect()
}

fn unpack(bytes: &[u8]) -> Vec<Point> {
    let numbers: Vec<_> = bytes.as_chunks().0.iter().map(|&it| u32::from_le_bytes(it)).collect();
    numbers.as_chunks().0.to_vec()
}

#[atoll_sdk::job]
fn run(job: &Job, Run { input, level }: Run) -> Result<Option<Routes>> {
    let level = level.unwrap_or(Snapshot);
    ensure!(
        level != Consistency::Release,
        code = "invalid_argument",
        "paths would cross under release"
    );
    // The plan is the grid's size, and then each path's ends. It is there once the grid is.
    let plan = job.key("plan");
    if job.index() == 0 && job.transact(Strict, |tx| tx.stat(&plan))?.is_none() {
        let maze = load(job, &input)?;
        let points = [&[maze.size.sides()], maze.paths.as_flattened()].concat();
        job.transact(Strict, |tx| tx.set(&plan, pack(&points)))?;
    }
    let plan = unpack(&job.wait_for(|tx| tx.get(&plan))?);
    let (&sides, ends) = plan.split_first().ok_or_else(|| Error::new("the plan is empty"))?;
    let (size, paths) = (Size::new(sides).map_err(Error::new)?, ends.as_chunks().0);

    let (grid, mut board) = (Grid { key: job.key("grid"), size }, Board::new(size));
    let route_key = |path: usize| job.key(format_args!("route/{path}"));
    let queue = WorkQueue::new(job, "queue", paths.len() as u32);
    queue.work(level, |tx, task| {
        if job.index() == 0 {
            job.progress(task.into(), paths.len() as u64);
        }
        grid.read(tx, |start, cells| board.fill(start, cells))?;
        let Some(route) = board.route(paths[task as usize]) else { return Ok(()) };
        grid.lay(tx, &route)?;
        tx.set(&route_key(task as usize), pack(&route))
    })?;
    if job.index() > 0 {
        return Ok(None);
    }

    queue.wait()?;
    job.progress(paths.len() as u64, paths.len() as u64);
    let (keys, mut paths) = (Vec::from_iter((0..paths.len()).map(route_key)), Vec::new());
    for keys in keys.chunks(ROUTES_AT_ONCE) {
        let routes = job.transact(Strict, |tx| tx.get_many(keys))?;
        paths.extend(routes.iter().map(|route| route.as_deref().map(unpack)));
    }
    Ok(Some(Routes { paths }))
}

/// Reads the input, and writes the grid with its walls and the ends of its paths.
fn load(job: &Job, input: &str) -> Result<Maze> {
    let Some(file) = job.transact(Strict, |tx| tx.get(input))? else {
        atoll_sdk::bail!(code = "not_found", "{input:?} does not exist");
    };
    let maze = Maze::parse(&Text::from_file(file)?)
        .map_err(|cause| Error::with_code("invalid_input", format!("{input:?}: {cause}")))?;
    let mut cells = vec![FREE; maze.size.bytes() as usize];
    for (points, mark) in [(maze.paths.as_flattened(), RESERVED), (&maze.walls, TAKEN)] {
        points.iter().for_each(|&point| cells[maze.size.offset(point) as usize] = mark);
    }
    let grid = Grid { key: job.key("grid"), size: maze.size };
    for (start, piece) in
        (0..).step_by(PIECE_BYTES as usize).zip(cells.chunks(PIECE_BYTES as usize))
    {
        job.transact(Strict, |tx| grid.fill(tx, start, piece))?;
    }
    Ok(maze)
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Generate {
    key: String,
    size: Point,
    paths: usize,
    seed: u64,
}

impl Default for Generate {
    fn default() -> Self {
        Self { key: "maze".into(), size: [1024, 1024, 16], paths: 256, seed: 1 }
    }
}

#[derive(Serialize)]
struct Generated {
    key: String,
}

/// Makes an input, by default of the size in ECRAM's evaluation.
#[atoll_sdk::function]
fn generate(tx: &Tx, Generate { key, size, paths, seed }: Generate) -> Result<Generated> {
    let size = Size::new(size).map_err(|cause| Error::with_code("invalid_argument", cause))?;
    let most = MAX_PATHS.min(size.sides().iter().product::<u32>() as usize / 4);
    ensure!(paths <= most, code = "invalid_argument", "this grid takes at most {most} paths");
    tx.set(&key, Maze::random(size, paths, seed).to_string())?;
    Ok(Generated { key })
}

#[cfg(test)]
mod tests {
    use atoll_sdk::testing::{Space, Value, Workers, json};

    fn route(file: &str) -> Value {
        let space = Space::new();
        space.run(|tx| tx.set("maze", file)).unwrap();
        space.run_job("run", Workers::unlucky(3), json!({"input": "maze"})).unwrap()["paths"].take()
    }

    #[test]
    fn a_path_goes_round_walls_and_the_ends_of_others() {
        let paths = route("\u{feff}d 3 3 1\r\nw 1 0 0\r\np 0 0 0 2 0 0\r\np 1 1 0 1 1 0\r\n");
        let round = [[0, 0], [0, 1], [0, 2], [1, 2], [2, 2], [2, 1], [2, 0]];
        assert_eq!(paths, json!([round.map(|[x, y]| [x, y, 0]), [[1, 1, 0]]]));
    }

    #[test]
    fn of_two_paths_that_must_cross_or_share_an_end_one_is_routed() {
        for second in ["1 0 0 1 2 0", "0 1 0 0 0 0"] {
            let paths = route(&format!("d 3 3 1\np 0 1 0 2 1 0\np {second}\n"));
            assert!(paths[0].is_null() != paths[1].is_null(), "{paths}");
        }
    }

    #[test]
    fn a_path_across_tiles_and_layers_is_as_short_as_can_be() {
        let paths = route("d 130 70 3\np 129 69 2 0 0 0\n");
        assert_eq!(paths[0].as_array().unwrap().len(), 129 + 69 + 2 + 1);
    }
}
