CREATE TABLE "attachments" (
	"id" uuid PRIMARY KEY DEFAULT gen_random_uuid() NOT NULL,
	"project_id" uuid DEFAULT nullif(current_setting('tenancy.context_project', true), '')::uuid NOT NULL,
	"name" text NOT NULL,
	"size" integer NOT NULL,
	"tenant_id" text DEFAULT nullif(current_setting('tenancy.tenant_id', true), '') NOT NULL,
	CONSTRAINT "attachments_id_key_3c358077" UNIQUE("tenant_id","id")
);
--> statement-breakpoint
ALTER TABLE "attachments" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
CREATE TABLE "customers" (
	"id" uuid PRIMARY KEY DEFAULT gen_random_uuid() NOT NULL,
	"name" text NOT NULL,
	"tenant_id" text DEFAULT nullif(current_setting('tenancy.tenant_id', true), '') NOT NULL,
	CONSTRAINT "customers_id_key_be842088" UNIQUE("tenant_id","id")
);
--> statement-breakpoint
ALTER TABLE "customers" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
ALTER TABLE "attachments" ADD CONSTRAINT "attachments_project_id_fk_cc282493" FOREIGN KEY ("tenant_id","project_id") REFERENCES "public"."projects"("tenant_id","id") ON DELETE no action ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "attachments_project_id_context_d833f3a3" ON "attachments" USING btree ("tenant_id","project_id");--> statement-breakpoint
CREATE POLICY "tenancy_base" ON "attachments" AS PERMISSIVE FOR ALL TO public USING (true) WITH CHECK (true);--> statement-breakpoint
CREATE POLICY "tenancy_isolation" ON "attachments" AS RESTRICTIVE FOR ALL TO public USING ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), '')) WITH CHECK ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), ''));--> statement-breakpoint
CREATE POLICY "tenancy_context_project" ON "attachments" AS RESTRICTIVE FOR ALL TO public USING ("project_id" = coalesce(nullif(current_setting('tenancy.context_project', true), ''), current_setting('tenancy needs the context project'))::uuid) WITH CHECK ("project_id" = coalesce(nullif(current_setting('tenancy.context_project', true), ''), current_setting('tenancy needs the context project'))::uuid);--> statement-breakpoint
CREATE POLICY "tenancy_base" ON "customers" AS PERMISSIVE FOR ALL TO public USING (true) WITH CHECK (true);--> statement-breakpoint
CREATE POLICY "tenancy_sharing" ON "customers" AS RESTRICTIVE FOR ALL TO public USING ("tenant_id" = any ((select coalesce(nullif(current_setting('tenancy.readable_ids', true), '')::text[], array[nullif(current_setting('tenancy.tenant_id', true), '')]))::text[])) WITH CHECK ("tenant_id" = any ((select coalesce(nullif(current_setting('tenancy.readable_ids', true), '')::text[], array[nullif(current_setting('tenancy.tenant_id', true), '')]))::text[]));--> statement-breakpoint
CREATE POLICY "tenancy_insert" ON "customers" AS RESTRICTIVE FOR INSERT TO public WITH CHECK ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), ''));--> statement-breakpoint
CREATE POLICY "tenancy_update" ON "customers" AS RESTRICTIVE FOR UPDATE TO public USING ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), '')) WITH CHECK ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), ''));--> statement-breakpoint
CREATE POLICY "tenancy_delete" ON "customers" AS RESTRICTIVE FOR DELETE TO public USING ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), ''));