// Lets a plugin that builds on the database plugin make its own `pg` views. It cannot rely on `scope.pg`, because an
// app's own resource may have that name.
import type { Kernel } from '../core/kernel.js'
import type { ResourceOwner } from '../core/scope/types.js'
import type { TenantPool } from './adapters/pg/types.js'

export type PoolFactory = (owner: ResourceOwner) => TenantPool

const factories = new WeakMap<Kernel, PoolFactory>()

export function setPoolFactory (kernel: Kernel, factory: PoolFactory): void {
  factories.set(kernel, factory)
}

export const findPoolFactory = (kernel: Kernel): PoolFactory | undefined => factories.get(kernel)
