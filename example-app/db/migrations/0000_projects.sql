CREATE TABLE "projects" (
	"id" uuid PRIMARY KEY DEFAULT gen_random_uuid() NOT NULL,
	"name" text NOT NULL,
	"tenant_id" text DEFAULT nullif(current_setting('tenancy.tenant_id', true), '') NOT NULL,
	CONSTRAINT "projects_id_key_89ca819f" UNIQUE("tenant_id","id"),
	CONSTRAINT "projects_name_key_1d24c326" UNIQUE("tenant_id","name")
);
--> statement-breakpoint
ALTER TABLE "projects" ENABLE ROW LEVEL SECURITY;--> statement-breakpoint
CREATE POLICY "tenancy_base" ON "projects" AS PERMISSIVE FOR ALL TO public USING (true) WITH CHECK (true);--> statement-breakpoint
CREATE POLICY "tenancy_isolation" ON "projects" AS RESTRICTIVE FOR ALL TO public USING ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), '')) WITH CHECK ("tenant_id" = nullif(current_setting('tenancy.tenant_id', true), ''));