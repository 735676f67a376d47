/** A binary heap whose members' weights can change. */
export class MaxHeap<T> {
  readonly #members: T[] = []
  readonly #positions = new Map<T, number>()
  readonly #weigh: (member: T) => number

  constructor (weigh: (member: T) => number) {
    this.#weigh = weigh
  }

  get heaviest (): T | undefined {
    return this.#members[0]
  }

  get secondHeaviest (): T | undefined {
    return this.#members[this.#findHeavierChild(0)]
  }

  /** Adds the member, or moves it after its weight has changed. */
  update (member: T): void {
    this.#place(member, this.#positions.get(member) ?? this.#members.length)
  }

  remove (member: T): void {
    const position = this.#positions.get(member)
    if (position === undefined) return
    this.#positions.delete(member)
    const last = this.#members.pop() as T
    if (last !== member) this.#place(last, position)
  }

  /** Moves the member up or down from `start` until the heap is in order. */
  #place (member: T, start: number): void {
    const weight = this.#weigh(member)
    let position = start
    while (position > 0 && this.#weighAt((position - 1) >> 1) < weight) {
      position = this.#moveTo(position, (position - 1) >> 1)
    }
    for (;;) {
      const child = this.#findHeavierChild(position)
      if (this.#weighAt(child) <= weight) break
      position = this.#moveTo(position, child)
    }
    this.#set(position, member)
  }

  #findHeavierChild (position: number): number {
    const left = 2 * position + 1
    return this.#weighAt(left + 1) > this.#weighAt(left) ? left + 1 : left
  }

  #weighAt (position: number): number {
    const member = this.#members[position]
    return member === undefined ? -Infinity : this.#weigh(member)
  }

  /** Returns the position that is now free. */
  #moveTo (target: number, source: number): number {
    this.#set(target, this.#members[source] as T)
    return source
  }

  #set (position: number, member: T): void {
    this.#members[position] = member
    this.#positions.set(member, position)
  }
}
