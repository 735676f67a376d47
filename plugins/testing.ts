import type {} from './tenancy.js'

export { cacheContract } from '../lib/testing/contracts/cache.js'
export type { ContractTest } from '../lib/testing/contracts/contract.js'
export { diskContract } from '../lib/testing/contracts/disk.js'
export { storeContract, type StoreContractOptions } from '../lib/testing/contracts/store.js'
export { testKit } from '../lib/testing/kit.js'
export { LeakCheckError } from '../lib/testing/leak-error.js'
export type {
  Credentials,
  Leak,
  LeakCheckOptions,
  LeakReport,
  Planted,
  Planting,
  TestKit,
  TestKitOptions,
  TestRequest,
  UnexercisedRoute,
  WaitForJobsOptions
} from '../lib/testing/types.js'
