import { createHash, randomBytes } from 'node:crypto'

const EMPTY = 0n

/**
 * A set of paths that keeps 64 bits of salted hash for each, in a hash table with linear probing. A million paths take
 * 16 MB, where a `Set` of them takes ten times that.
 */
export class PathSet {
  readonly #salt = randomBytes(16)
  #slots = new BigUint64Array(256)
  #size = 0

  has (path: string): boolean {
    return this.#slots[this.#findSlot(this.#hash(path))] !== EMPTY
  }

  /** Returns `false` if the path was in the set already. */
  add (path: string): boolean {
    const hash = this.#hash(path)
    const slot = this.#findSlot(hash)
    if (this.#slots[slot] !== EMPTY) return false
    this.#slots[slot] = hash
    if (++this.#size > this.#slots.length * 0.75) this.#grow()
    return true
  }

  #hash (path: string): bigint {
    return createHash('sha256').update(this.#salt).update(path).digest().readBigUInt64LE() || 1n
  }

  #findSlot (hash: bigint): number {
    const { length } = this.#slots
    let slot = Number(hash % BigInt(length))
    while (this.#slots[slot] !== EMPTY && this.#slots[slot] !== hash) slot = (slot + 1) % length
    return slot
  }

  #grow (): void {
    const old = this.#slots
    this.#slots = new BigUint64Array(old.length * 2)
    for (const hash of old) if (hash !== EMPTY) this.#slots[this.#findSlot(hash)] = hash
  }
}
