// Gives the command line an app's cluster, which `app.tenancy` does not expose.
import type { Tenancy } from '../core/tenancy.js'
import type { Cluster } from './cluster.js'

const clusters = new WeakMap<Tenancy, Cluster>()

export function setAppCluster (tenancy: Tenancy, cluster: Cluster): void {
  clusters.set(tenancy, cluster)
}

export const findAppCluster = (tenancy: Tenancy): Cluster | undefined => clusters.get(tenancy)
