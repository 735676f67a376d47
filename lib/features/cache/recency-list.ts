export interface Linked<T> {
  older: T | undefined
  newer: T | undefined
}

/**
 * A doubly linked list in the order of use. A `Map` keeps such an order too, but finding its first key gets slow after
 * many deletions.
 */
export class RecencyList<T extends Linked<T>> {
  oldest: T | undefined
  #newest: T | undefined

  add (member: T): void {
    member.older = this.#newest
    member.newer = undefined
    if (this.#newest === undefined) this.oldest = member
    else this.#newest.newer = member
    this.#newest = member
  }

  remove ({ older, newer }: T): void {
    if (older === undefined) this.oldest = newer
    else older.newer = newer
    if (newer === undefined) this.#newest = older
    else newer.older = older
  }

  markAsUsed (member: T): void {
    if (member === this.#newest) return
    this.remove(member)
    this.add(member)
  }
}
