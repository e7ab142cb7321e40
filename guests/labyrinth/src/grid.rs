//! The shared grid: one object, with a byte for each cell.
//!
//! Conflicts are per 4 KiB block, so a block is a square tile of one layer. Were it a few whole
//! rows, nearly any two paths would share one.

use atoll_sdk::{Error, Result, Tx};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub const FREE: u8 = 0;
/// The end of a path that has not been routed, through which no other may pass.
pub const RESERVED: u8 = 1;
/// A wall, or a part of a path.
pub const TAKEN: u8 = 2;

const TILE_SIDE: u32 = 64;
const TILE_BYTES: u32 = TILE_SIDE * TILE_SIDE;
const MAX_TILES: u64 = 16_384;
/// The bytes in one read or write of many tiles.
pub const PIECE_BYTES: u32 = 256 * TILE_BYTES;

pub type Point = [u32; 3];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Size(Point);

impl Size {
    pub fn new(sides: Point) -> Result<Self, String> {
        let tiles =
            Self(sides).tiles().into_iter().fold(1u64, |all, it| all.saturating_mul(it.into()));
        if (1..=MAX_TILES).contains(&tiles) {
            return Ok(Self(sides));
        }
        Err(format!(
            "a grid of {sides:?} takes {tiles} tiles of {TILE_SIDE} by {TILE_SIDE} by 1 cells; \
             it may take 1 to {MAX_TILES}"
        ))
    }

    pub fn sides(self) -> Point {
        self.0
    }

    pub fn contains(self, point: Point) -> bool {
        point.iter().zip(self.0).all(|(&coordinate, side)| coordinate < side)
    }

    /// The length of the object.
    pub fn bytes(self) -> u32 {
        self.tiles().iter().product::<u32>() * TILE_BYTES
    }

    /// Where a cell is in the object.
    pub fn offset(self, [x, y, z]: Point) -> u32 {
        let [across, down, _] = self.tiles();
        let tile = (z * down + y / TILE_SIDE) * across + x / TILE_SIDE;
        tile * TILE_BYTES + y % TILE_SIDE * TILE_SIDE + x % TILE_SIDE
    }

    fn tiles(self) -> [u32; 3] {
        [self.0[0].div_ceil(TILE_SIDE), self.0[1].div_ceil(TILE_SIDE), self.0[2]]
    }
}

pub struct Grid {
    pub key: String,
    pub size: Size,
}

impl Grid {
    /// Reads all cells, and gives them to `take` in runs along x, each with its first point.
    pub fn read(&self, tx: &Tx, mut take: impl FnMut(Point, &[u8])) -> Result<()> {
        let ([across, down, _], [width, height, _]) = (self.size.tiles(), self.size.sides());
        for start in (0..self.size.bytes()).step_by(PIECE_BYTES as usize) {
            let piece = self.read_bytes(tx, start, PIECE_BYTES.min(self.size.bytes() - start))?;
            for (tile, cells) in (start / TILE_BYTES..).zip(piece.chunks(TILE_BYTES as usize)) {
                let (x, top) = (tile % across * TILE_SIDE, tile / across % down * TILE_SIDE);
                let (z, length) = (tile / across / down, TILE_SIDE.min(width - x) as usize);
                for (y, row) in (top..height).zip(cells.chunks(TILE_SIDE as usize)) {
                    take([x, y, z], &row[..length]);
                }
            }
        }
        Ok(())
    }

    /// Writes tiles for the first time. Free ones stay holes, but for the last, which ends the object.
    pub fn fill(&self, tx: &Tx, start: u32, cells: &[u8]) -> Result<()> {
        let tiles = (start..).step_by(TILE_BYTES as usize).zip(cells.chunks(TILE_BYTES as usize));
        for (start, tile) in tiles {
            if start + TILE_BYTES == self.size.bytes() || tile.iter().any(|&cell| cell != FREE) {
                tx.write(&self.key, start.into(), tile)?;
            }
        }
        Ok(())
    }

    /// Marks a path's cells. Two paths that share a cell write the same tile, and so conflict.
    pub fn lay(&self, tx: &Tx, path: &[Point]) -> Result<()> {
        let mut tiles = BTreeMap::<u32, Vec<u32>>::new();
        for offset in path.iter().map(|&point| self.size.offset(point)) {
            tiles.entry(offset - offset % TILE_BYTES).or_default().push(offset % TILE_BYTES);
        }
        for (start, cells) in tiles {
            let mut tile = self.read_bytes(tx, start, TILE_BYTES)?;
            cells.into_iter().for_each(|cell| tile[cell as usize] = TAKEN);
            tx.write(&self.key, start.into(), tile)?;
        }
        Ok(())
    }

    fn read_bytes(&self, tx: &Tx, start: u32, length: u32) -> Result<Vec<u8>> {
        let bytes = tx.read(&self.key, start.into(), length)?;
        let whole = bytes.filter(|bytes| bytes.len() == length as usize);
        whole.ok_or_else(|| Error::new(format!("{:?} has been deleted or cut short", self.key)))
    }
}
